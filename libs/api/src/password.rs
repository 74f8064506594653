//! What a Secret must hold to serve as a password.

/// The key of the password in a Secret.
pub const KEY: &str = "password";

const MAX_BYTES: usize = 512;

/// Why a Secret gives no password. It never quotes the value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PasswordError {
    #[error("has no key `{KEY}`, or an empty one")]
    Missing,
    #[error("holds a password of more than {MAX_BYTES} bytes")]
    TooLong,
    #[error("holds a password that is not UTF-8, or has a control character such as a final newline")]
    NotText,
}

/// The password in the value of a Secret's [`KEY`].
pub fn read(value: Option<&[u8]>) -> Result<&str, PasswordError> {
    match value {
        None | Some([]) => Err(PasswordError::Missing),
        Some(bytes) if bytes.len() > MAX_BYTES => Err(PasswordError::TooLong),
        Some(bytes) => {
            str::from_utf8(bytes).ok().filter(|text| !text.contains(char::is_control)).ok_or(PasswordError::NotText)
        }
    }
}
