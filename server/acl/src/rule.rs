//! Rules as words: what can be wrong with one, and how the words of a selector join.

use std::borrow::Cow;

use perdure_store::error::quoted;

/// Why a user's rules were refused. No text holds a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Usernames can't contain spaces or null characters")]
    BadName,
    #[error("Usernames can't be empty")]
    EmptyName,
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    Unclosed(String),
    #[error("Error in ACL SETUSER modifier '{rule}': {fault}")]
    Modifier { rule: String, fault: Fault },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try \
         'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try \
         'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")]
    BadHash,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

/// Whether the bytes end a word in an ACL file.
pub fn has_separator(text: &[u8]) -> bool {
    text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

/// The rules, with each selector that is spread over several words made one.
pub fn join_selectors<'a>(words: &[&'a [u8]]) -> Result<Vec<Cow<'a, [u8]>>, RuleError> {
    let (mut rules, mut rest) = (Vec::new(), words);
    while let [first, ..] = *rest {
        let mut len = 1;
        if first.starts_with(b"(") {
            len +=
                rest.iter().position(|word| word.ends_with(b")")).ok_or_else(|| RuleError::Unclosed(shown(first)))?;
        }
        rules.push(if len == 1 { Cow::Borrowed(first) } else { Cow::Owned(rest[..len].join(&b' ')) });
        rest = &rest[len..];
    }
    Ok(rules)
}

/// A rule as an error may quote it: up to where a password could begin.
pub fn shown(rule: &[u8]) -> String {
    let starts_word = |at: usize| at == 0 || b"(\"'".contains(&rule[at - 1]) || has_separator(&rule[at - 1..at]);
    match (0..rule.len()).find(|&at| b"><#!".contains(&rule[at]) && starts_word(at)) {
        Some(at) => format!("{}...", quoted(&rule[..=at])),
        None => quoted(rule).into_owned(),
    }
}
