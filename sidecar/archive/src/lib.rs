//! The backup repository: layout, targets and restore planning.
//!
//! One cache's archive, below `<prefix>/<namespace>/<cache>/` in a [`Target`]:
//!
//! ```text
//! timelines/20261221T093000Z-5f1c09aa.json              where this line of history came from
//! bases/00000007-20261221T100000Z-c04be7d1.rdb.zst      zstd of an ordinary RDB
//! bases/00000007-20261221T100000Z-c04be7d1.json         its record: written last, it commits the backup
//! ```
//!
//! Every name has a random part, so no writer replaces another's object. Readers pass over folders and record fields
//! that they do not know, and refuse a `format` or an encoding that they do not know.

#![forbid(unsafe_code)]

mod catalog;
mod codec;
mod destination;
mod error;
mod layout;
mod plan;
mod record;
mod repository;
pub mod target;

pub use catalog::{Catalog, Entry};
pub use destination::{
    Destination, LOG_DIR, LOG_NAME, LoadFrom, Occupancy, PRIVATE_DIR, RDB_FILE, Staged, check_empty, make_private_dir,
    occupancy,
};
pub use error::Error;
pub use layout::{BackupId, CacheId, TimelineId};
pub use plan::{Plan, Wanted, plan};
pub use record::{Base, Branch, Cut, Position, Stored, Timeline};
pub use repository::{Repository, Snapshot};
pub use target::Target;
