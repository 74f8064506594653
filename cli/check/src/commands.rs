//! What the server's command table says about a logged command.

use std::collections::HashMap;
use std::sync::LazyLock;

use perdure_formats::aof::Command;
use perdure_store::command::{DataCommand, Spec};
use perdure_store::commands::FAMILIES;

/// More than any command's name takes.
const MAX_NAME_LEN: usize = 32;

static TABLE: LazyLock<HashMap<&[u8], &DataCommand>> = LazyLock::new(|| {
    FAMILIES.iter().flat_map(|(_, family)| *family).map(|row| (row.spec.name.as_bytes(), row)).collect()
});

/// The row of a command that works on data.
pub(crate) fn spec_of(command: Command<'_>) -> Option<&'static Spec> {
    let mut buffer = [0; MAX_NAME_LEN];
    let name = buffer.get_mut(..command.name().len())?;
    name.copy_from_slice(command.name());
    name.make_ascii_lowercase();
    let row = *TABLE.get(&*name)?;
    let is_called = |child: &&DataCommand| {
        let name = child.spec.name.rsplit('|').next().unwrap_or_default();
        command.args().nth(1).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    Some(&row.subcommands.iter().find(is_called).unwrap_or(row))
        .filter(|row| row.handler.is_some())
        .map(|row| &row.spec)
}
