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

/// The message for a field that is none of `known`, with the nearest of them if it is near.
pub(crate) fn unknown_field(name: &str, known: &[&str]) -> String {
    let name: Vec<char> = name.chars().take(64).map(|letter| letter.to_ascii_lowercase()).collect();
    let nearest = known.iter().map(|field| (edits(&name, &field.to_ascii_lowercase()), field)).min();
    let hint = nearest.filter(|(edits, _)| *edits <= 2.max(name.len() / 3));
    let hint = hint.map(|(_, field)| format!(" (did you mean {field}?)")).unwrap_or_default();
    format!("unknown field{hint}; the fields here are {}", known.join(", "))
}

/// Levenshtein's distance.
fn edits(from: &[char], to: &str) -> usize {
    let mut row: Vec<usize> = (0..=from.len()).collect();
    for wanted in to.chars() {
        let mut diagonal = row[0];
        row[0] += 1;
        for (index, letter) in from.iter().enumerate() {
            let replaced = diagonal + usize::from(*letter != wanted);
            diagonal = row[index + 1];
            row[index + 1] = replaced.min(diagonal + 1).min(row[index] + 1);
        }
    }
    row[from.len()]
}
