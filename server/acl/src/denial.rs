//! A refused call, and the ways in which a client hears of it.

use perdure_store::error::Error;

/// The most of a key, a channel or a user's name that a message or the log repeats.
const MAX_SHOWN_BYTES: usize = 1024;

/// In the order in which a selector checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Database,
    Command,
    Key,
    Channel,
    /// SORT's BY or GET, from a user who cannot read every key.
    SortOption(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub(crate) reason: Reason,
    pub(crate) user: Vec<u8>,
    /// The command, key, channel or database.
    pub(crate) object: Vec<u8>,
}

pub fn clipped(text: &[u8]) -> &[u8] {
    &text[..text.len().min(MAX_SHOWN_BYTES)]
}

impl Denial {
    /// The reply to a call that a client sent.
    pub fn error(&self) -> Error {
        self.reply("NOPERM", &self.brief())
    }

    /// The error that a script's call raises.
    pub fn script_error(&self) -> Error {
        self.reply("ERR ACL failure in script:", &self.brief())
    }

    /// The reply, inside EXEC's, to a call that was allowed when it was queued.
    pub fn exec_error(&self) -> Error {
        let prefix = "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                      This command is no longer allowed for the following reason:";
        let cause = match self.reason {
            Reason::Command => "no permission to execute the command or subcommand",
            Reason::Key => "no permission to touch the specified keys",
            Reason::Channel => "no permission to access one of the channels used as arguments",
            Reason::Database | Reason::SortOption(_) => "no permission",
        };
        self.reply(prefix, cause)
    }

    fn reply(&self, prefix: &str, cause: &str) -> Error {
        Error::new(match self.reason {
            Reason::SortOption(_) => format!("ERR {}", self.verbose()),
            _ => format!("{prefix} {cause}"),
        })
    }

    /// Does not name the key, channel or database.
    fn brief(&self) -> String {
        match self.reason {
            Reason::Key => "No permissions to access a key".into(),
            Reason::Channel => "No permissions to access a channel".into(),
            Reason::Database => "No permissions to access database".into(),
            Reason::Command | Reason::SortOption(_) => self.verbose(),
        }
    }

    /// As ACL DRYRUN explains it.
    pub fn verbose(&self) -> String {
        let (user, object) = (String::from_utf8_lossy(&self.user), String::from_utf8_lossy(&self.object));
        match self.reason {
            Reason::Database => format!("User {user} has no permissions to access database {object}"),
            Reason::Command => format!("User {user} has no permissions to run the '{object}' command"),
            Reason::Key => format!("User {user} has no permissions to access the '{object}' key"),
            Reason::Channel => format!("User {user} has no permissions to access the '{object}' channel"),
            Reason::SortOption(option) => {
                format!("{option} option of SORT denied due to insufficient ACL permissions.")
            }
        }
    }
}
