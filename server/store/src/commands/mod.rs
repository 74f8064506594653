//! The data commands, one file for each family.

pub mod arguments;
pub mod scan;

use crate::command::{DataCommand, Group};

/// Every data command, by family.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[];
