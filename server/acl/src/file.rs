//! Users in files: the ACL file, and the `user` lines of a config file. Both look like this:
//!
//! ```text
//! user worker on >secret ~jobs:* +@list (%R~settings +get)
//! ```

use std::collections::BTreeMap;
use std::fmt;

use perdure_formats::text;
use perdure_store::error::quoted;

use crate::Acl;
use crate::rule::{Fault, RuleError, has_separator};
use crate::user::{DEFAULT_NAME, User};

const MAX_FAULTS_SHOWN: usize = 16;

/// What is wrong with a file, line by line. No text holds a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct FileError {
    path: String,
    faults: Vec<(usize, String)>,
}

impl fmt::Display for FileError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (line, fault) in self.faults.iter().take(MAX_FAULTS_SHOWN) {
            write!(formatter, "{}:{line}: {fault}. ", self.path)?;
        }
        if self.faults.len() > MAX_FAULTS_SHOWN {
            write!(formatter, "{} more lines are wrong. ", self.faults.len() - MAX_FAULTS_SHOWN)?;
        }
        formatter.write_str("WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
    }
}

type Users = BTreeMap<Vec<u8>, User>;

impl Acl {
    /// Replaces all users with those of an ACL file, or changes nothing. Users who stay keep their ids. If the file has
    /// no default user, that one may do anything, with the password of `requirepass`. `path` is only for messages.
    pub fn load_file(&mut self, path: &str, file: &[u8]) -> Result<(), FileError> {
        let text = text::decode(file);
        let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
        let (mut users, mut faults) = (Users::new(), Vec::new());
        for (line, number) in text.split(|&byte| byte == ending).zip(1..) {
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            let words: Vec<_> = line.split(|&byte| has_separator(&[byte])).filter(|word| !word.is_empty()).collect();
            let outcome = match words[..] {
                _ if line.contains(&0) => Err("has a zero byte".into()),
                [] | [[b'#', ..], ..] => Ok(()),
                [b"user", _, ..] => self.declare(&mut users, &words[1..]),
                _ => Err("should start with user keyword followed by the username".into()),
            };
            faults.extend(outcome.err().map(|fault| (number, fault)));
        }
        self.replace_users(users, FileError { path: path.into(), faults })
    }

    /// As [`Acl::load_file`], for the `user` lines of a config file: the number of each, and the words after `user`.
    pub fn load_config<'a>(
        &mut self,
        path: &str,
        lines: impl IntoIterator<Item = (usize, &'a [Vec<u8>])>,
    ) -> Result<(), FileError> {
        let (mut users, mut faults) = (Users::new(), Vec::new());
        for (number, words) in lines {
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            faults.extend(self.declare(&mut users, &words).err().map(|fault| (number, fault)));
        }
        self.replace_users(users, FileError { path: path.into(), faults })
    }

    fn declare(&self, users: &mut Users, words: &[&[u8]]) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or_else(|| RuleError::EmptyName.to_string())?;
        let user = User::new(name, &self.setting).and_then(|user| user.with_rules(rules, &self.setting));
        let user = user.map_err(|error| match error {
            RuleError::Modifier { rule, fault: fault @ Fault::UnknownName } => {
                format!("Error in applying operation '{rule}': {fault}")
            }
            // The word may be a password that has lost its `>`.
            RuleError::Modifier { fault, .. } => fault.to_string(),
            RuleError::Unclosed(_) => "Unmatched parenthesis in selector definition".into(),
            RuleError::BadName | RuleError::EmptyName => error.to_string(),
        })?;
        users.insert(name.to_vec(), user).map_or(Ok(()), |_| Err(format!("Duplicate user '{}' found", quoted(name))))
    }

    fn replace_users(&mut self, mut users: Users, error: FileError) -> Result<(), FileError> {
        if !error.faults.is_empty() {
            return Err(error);
        }
        users
            .entry(DEFAULT_NAME.to_vec())
            .or_insert_with(|| User::default(self.required_password, &self.setting.catalog));
        let gone: Vec<_> =
            self.users().map(|user| user.name.clone()).filter(|name| !users.contains_key(name)).collect();
        for name in gone {
            self.remove(&name);
        }
        for user in users.into_values() {
            self.put(user);
        }
        Ok(())
    }

    /// The ACL file for the present users.
    pub fn render_file(&self) -> Vec<u8> {
        self.users().flat_map(|user| user.line().into_iter().chain([b'\n'])).collect()
    }

    /// The words after `user` in each line of a config file. The default user has no line while it is what
    /// `requirepass` alone would make it, so that editing that option still changes its password.
    pub fn config_lines(&self) -> Vec<Vec<Vec<u8>>> {
        let implied = User::default(self.required_password, &self.setting.catalog).words();
        self.users().map(User::words).filter(|words| *words != implied).collect()
    }
}
