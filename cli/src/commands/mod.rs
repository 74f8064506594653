//! One file or folder for each command.

pub mod accept_loss;
pub mod backup;
pub mod backups;
pub mod check;
pub mod completion;
pub mod console;
pub mod convert;
pub mod delete_backup;
pub mod promote;
pub mod replace;
pub mod report;
pub mod restore;
pub mod rewrite;
pub mod run;
pub mod status;
pub mod verify;
