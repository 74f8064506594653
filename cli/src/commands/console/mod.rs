//! `perdure console`: commands to a server, with no password to handle and no client to install.

mod reply;

use std::ffi::OsString;
use std::io;
use std::io::{BufRead, IsTerminal};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result};
use perdure_api::contract::control::ATTACH_COMMAND;
use perdure_api::contract::local::{CONFIG_FILE, SERVER_SOCKET, passwords_file};
use perdure_control::client::{ClientError, Connection};
use perdure_formats::resp::Value;
use perdure_formats::text;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use tokio::task::spawn_blocking;

use crate::arguments::cache::{CacheChoice, Found};
use crate::cluster::Exec;
use crate::output::display::{note, write};
use crate::scope::Scope;

/// After one of these, the server talks and the console only listens.
const LISTENING: [&str; 4] = ["subscribe", "psubscribe", "ssubscribe", "monitor"];
const EXAMPLES: &str = "Examples:
  kubectl perdure console carts
  kubectl perdure console carts --pod carts-1 -- INFO replication
  perdure console --dir data -- GET greeting";

/// Open a console to the primary, or run one command
///
/// Without a terminal it reads a command from each line, prints the replies raw, and stops at the first error.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: CacheChoice,
    /// This pod, in place of the primary
    #[arg(long, conflicts_with = "dir")]
    pod: Option<String>,
    /// One command to run
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let mut exec;
    let (connection, name) = match args.place.find(scope).await? {
        Found::Local(sidecar) => (open_local().await.with_context(|| sidecar.silence())?, "perdure".to_owned()),
        Found::Cluster(cache) => {
            let pod = cache.choose_pod(&cache.instances().await?, args.pod.as_deref())?.name.clone();
            exec = Exec::start(&cache.cluster, &pod, &ATTACH_COMMAND, true).await?;
            (Connection::over(exec.stream()?), pod)
        }
    };
    let mut session = Session(connection.with_read_size(1 << 20));
    if !args.command.is_empty() {
        session.insist(&args.command.into_iter().map(OsString::into_vec).collect::<Vec<_>>()).await
    } else if io::stdin().is_terminal() {
        converse(&mut session, format!("{name}> ")).await
    } else {
        follow_script(&mut session).await
    }
}

/// To the cache whose data directory is the working directory, with a password that its sidecar keeps.
async fn open_local() -> Result<Connection, ClientError> {
    let passwords = std::fs::read_to_string(passwords_file(CONFIG_FILE.as_ref())).unwrap_or_default();
    Connection::log_in(SERVER_SOCKET.as_ref(), || passwords.lines().map(str::to_owned).collect()).await
}

/// The history is kept in memory only, because commands hold data.
async fn converse(session: &mut Session, prompt: String) -> Result<()> {
    let mut editor = DefaultEditor::new()?;
    loop {
        let shown = prompt.clone();
        let typed;
        // On a thread, so that the connection to the cluster is kept alive meanwhile.
        (typed, editor) = spawn_blocking(move || (editor.readline(&shown), editor)).await?;
        let line = match typed {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            typed => typed?,
        };
        editor.add_history_entry(&line)?;
        match text::split(line.as_bytes()) {
            Err(_) => note("The quotes are not balanced."),
            Ok(words) if is_one_of(&words, &["quit", "exit"]) => return Ok(()),
            Ok(words) if words.is_empty() => {}
            Ok(words) => {
                if let Some(error) = session.run(&words).await? {
                    write(&reply::show(&Value::Error(error)))?;
                }
            }
        }
    }
}

async fn follow_script(session: &mut Session) -> Result<()> {
    for number in 1.. {
        let Some(line) = spawn_blocking(|| io::stdin().lock().split(b'\n').next().transpose()).await?? else { break };
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let words = text::split(line).ok().with_context(|| format!("line {number} has unbalanced quotes"))?;
        if !words.is_empty() {
            session.insist(&words).await.with_context(|| format!("line {number}"))?;
        }
    }
    Ok(())
}

fn is_one_of(words: &[Vec<u8>], names: &[&str]) -> bool {
    words.first().is_some_and(|first| names.iter().any(|name| first.eq_ignore_ascii_case(name.as_bytes())))
}

struct Session(Connection);

impl Session {
    /// Prints the reply, unless it is an error, which is returned.
    async fn run(&mut self, words: &[Vec<u8>]) -> Result<Option<String>> {
        self.0.send(words).await?;
        loop {
            let value = match self.0.receive().await?.context("the server has closed the connection")? {
                Value::Error(error) => return Ok(Some(error)),
                Value::Bulk(text) if is_one_of(words, &["info"]) => Value::Verbatim(text),
                value => value,
            };
            write(&if io::stdout().is_terminal() { reply::show(&value) } else { reply::raw(&value) })?;
            if !is_one_of(words, &LISTENING) && !matches!(value, Value::Push(_)) {
                return Ok(None);
            }
        }
    }

    async fn insist(&mut self, words: &[Vec<u8>]) -> Result<()> {
        self.run(words).await?.map_or(Ok(()), |error| Err(anyhow::Error::msg(error)))
    }
}
