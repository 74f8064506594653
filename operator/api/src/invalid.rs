//! What is wrong with a manifest, field by field.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldError {
    /// As in `spec.backup.targets[0].schedule`.
    pub path: String,
    pub message: String,
}

/// Every fault that was found, so that one round of edits can mend them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
pub struct Invalid(Vec<FieldError>);

impl Invalid {
    pub fn fields(&self) -> &[FieldError] {
        &self.0
    }

    pub(crate) fn add(&mut self, path: impl Into<String>, message: impl Into<String>) {
        self.0.push(FieldError { path: path.into(), message: message.into() });
    }

    /// `value`, if no fault was added.
    pub(crate) fn or<T>(self, value: T) -> Result<T, Self> {
        if self.0.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults: Vec<_> = self.0.iter().map(|fault| format!("{}: {}", fault.path, fault.message)).collect();
        f.write_str(&faults.join("; "))
    }
}
