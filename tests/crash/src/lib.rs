//! What the crash tests look at and take away: the files of a data directory, and room on its filesystem.

mod files;
mod small_disk;

pub use files::{Files, find, increments, manifest_path, orphans};
pub use small_disk::SmallDisk;
