//! The host keys that an SFTP server may show.

use russh::keys::{Algorithm, HashAlg, PublicKey, parse_public_key_base64};

#[derive(Clone)]
pub(super) struct HostKeys {
    fingerprints: Vec<String>,
    /// `None` if a key is known by its fingerprint alone.
    algorithms: Option<Vec<Algorithm>>,
}

impl HostKeys {
    /// Each line is a public key, a line of `known_hosts` or `ssh-keyscan`, or a SHA-256 fingerprint.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut keys = Self { fingerprints: Vec::new(), algorithms: Some(Vec::new()) };
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // `@revoked` and `@cert-authority` mark keys that must not be taken for the host's.
            let words = || line.split_whitespace().filter(|_| !line.starts_with('@'));
            if let Some(key) = words().find_map(|word| parse_public_key_base64(word).ok()) {
                keys.fingerprints.push(fingerprint(&key));
                if let Some(all) = &mut keys.algorithms {
                    all.push(key.algorithm());
                }
            } else if let Some(word) = words().find(|word| word.starts_with("SHA256:")) {
                keys.fingerprints.push(word.trim_end_matches('=').to_owned());
                keys.algorithms = None;
            } else {
                return Err(format!("line {number} of the host key is no SSH public key; `ssh-keyscan` prints them"));
            }
        }
        if keys.fingerprints.is_empty() {
            return Err("a host key is required; `ssh-keyscan` prints a server's keys".to_owned());
        }
        Ok(keys)
    }

    /// A server has several keys, and must be asked for a kind that is pinned.
    pub(super) fn may_use(&self, offered: &Algorithm) -> bool {
        let same = |pinned: &Algorithm| match (pinned, offered) {
            (Algorithm::Rsa { .. }, Algorithm::Rsa { .. }) => true,
            _ => pinned == offered,
        };
        let signs_with_sha1 = *offered == Algorithm::Rsa { hash: None };
        !signs_with_sha1 && self.algorithms.as_ref().is_none_or(|pinned| pinned.iter().any(same))
    }

    pub(super) fn check(&self, shown: &PublicKey) -> Result<(), String> {
        let (kind, shown) = (shown.algorithm(), fingerprint(shown));
        if self.fingerprints.contains(&shown) {
            return Ok(());
        }
        Err(format!("the server's host key, {kind} {shown}, is not a pinned one"))
    }
}

fn fingerprint(key: &PublicKey) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}
