//! The passwords that let one user in, through a rotation.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use perdure_api::{SecretData, password};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The key of a second password, which works for as long as it is in the Secret.
const PREVIOUS_KEY: &str = "previous-password";

/// As SHA-256 digests.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Passwords {
    /// Those of the Secret, the main one first.
    given: Vec<String>,
    /// Earlier main ones, and when each was replaced.
    replaced: BTreeMap<String, Timestamp>,
}

impl Passwords {
    /// Takes a Secret's passwords, the main one first.
    pub fn rotate(&mut self, given: &[&str], now: Timestamp) {
        let given: Vec<_> = given.iter().map(|password| digest(password.as_bytes())).collect();
        self.replaced.extend(self.given.first().map(|old| (old.clone(), now)));
        self.replaced.retain(|old, _| given.first().is_some_and(|main| main != old));
        self.given = given;
    }

    pub fn expire(&mut self, overlap: Duration, now: Timestamp) {
        self.replaced.retain(|_, since| now.duration_since(*since).unsigned_abs() < overlap);
    }

    pub fn are_several(&self) -> bool {
        self.given.len() + self.replaced.len() > 1
    }

    /// The ACL rules that make these a user's only passwords.
    pub fn rules(&self) -> Vec<String> {
        if self.given.is_empty() {
            return vec!["nopass".to_owned()];
        }
        let each = self.given.iter().chain(self.replaced.keys()).map(|digest| format!("#{digest}"));
        std::iter::once("resetpass".to_owned()).chain(each).collect()
    }
}

/// The main password of a Secret, and its previous one if it has one.
pub fn in_secret<'a>(name: &str, secret: &'a SecretData) -> Result<Vec<&'a str>, String> {
    let value = |key| secret.get(key).map(Vec::as_slice);
    let main = password::read(value(password::KEY)).map_err(|error| format!("Secret {name} {error}"))?;
    let previous = value(PREVIOUS_KEY).filter(|bytes| !bytes.is_empty()).map(|bytes| password::read(Some(bytes)));
    let previous = previous.transpose().map_err(|error| format!("Secret {name}, under {PREVIOUS_KEY}, {error}"))?;
    Ok(std::iter::once(main).chain(previous).collect())
}

pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn working(passwords: &mut Passwords, given: &[&str], second: i64) -> String {
        let now = Timestamp::from_second(second).unwrap();
        passwords.rotate(given, now);
        passwords.expire(Duration::from_secs(60), now);
        let works = |word: &&str| passwords.rules().contains(&format!("#{}", digest(word.as_bytes())));
        ["a", "b", "c"].into_iter().filter(works).collect()
    }

    #[test]
    fn a_replaced_password_works_until_the_overlap_ends() {
        let passwords = &mut Passwords::default();
        assert_eq!(working(passwords, &["a"], 0), "a");
        assert_eq!(working(passwords, &["b"], 100), "ab");
        assert_eq!(working(passwords, &["c"], 159), "abc");
        assert_eq!(working(passwords, &["c"], 160), "bc");
        assert_eq!(working(passwords, &["c"], 219), "c");
    }

    #[test]
    fn a_previous_password_works_while_the_secret_has_it() {
        let passwords = &mut Passwords::default();
        assert_eq!(working(passwords, &["b", "a"], 0), "ab");
        assert_eq!(working(passwords, &["b", "a"], 999), "ab");
        assert_eq!(working(passwords, &["b"], 1000), "b");
    }
}
