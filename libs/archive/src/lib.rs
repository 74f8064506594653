//! The backup repository: layout, targets, log shipping, retention and restore planning.
//!
//! One cache's archive, below `<prefix>/<namespace>/<cache>/` in a [`Target`]:
//!
//! ```text
//! timelines/20261221T093000Z-5f1c09aa.json              where a restore came from, or that there was none
//! bases/00000007-20261221T100000Z-c04be7d1.rdb.zst      zstd of an ordinary RDB
//! bases/00000007-20261221T100000Z-c04be7d1.json         its record: written last, it commits the backup
//! histories/00000003-<history>.json                     a primary's lineage record: its lineage, and that it is the live one
//! writers/<writer>.<random>                             shows other caches that this one is running
//! log/<history>/<start>-<end>-<times>-<sha256>.aof.zst  zstd of a piece of the sealed log
//! ```
//!
//! `docs/internals/archive.md` defines the format.
//! Every name has a random part or a digest, so no writer replaces another's
//! object. Readers pass over folders and record fields that they do not know, and refuse a `format` or an encoding that
//! they do not know.
//!
//! [`plan`], [`windows`], [`resume`] and [`surplus`] are functions of a [`Catalog`]. [`Repository`] and [`Shipper`] do
//! the I/O.

#![forbid(unsafe_code)]

mod ancestry;
mod catalog;
mod chunks;
mod clock;
pub mod codec;
mod destination;
mod error;
mod expired;
mod holds;
mod layout;
mod merging;
mod plan;
mod record;
mod repository;
mod retention;
mod segment;
mod shipper;
mod splice;
pub mod target;

pub use catalog::{Catalog, Entry};
pub use clock::{Leap, is_set_back};
pub use codec::Keys;
pub use destination::{
    Destination, LOG_DIR, LOG_NAME, LoadFrom, Occupancy, PRIVATE_DIR, RDB_FILE, Staged, check_empty, make_private_dir,
    occupancy,
};
pub use error::Error;
pub use expired::count_expired;
pub use layout::{BackupId, CacheId, TimelineId};
pub use plan::{
    Comparison, Plan, Resume, Wanted, Window, check_log, comparison, plan, resume, unwritten_until, windows,
};
pub use record::{
    Anchor, Base, Branch, CHOSEN_NOTE, Cut, Era, Keep, LineageRecord, OWNER_NOTE, Position, Remarks, Stored, Timeline,
};
pub use repository::{Beat, FilePrefix, Holdings, LogDir, Pruned, Repository, Snapshot};
pub use retention::{Retention, Surplus, surplus};
pub use segment::{Flush, Flushes, Segment};
pub use shipper::{Batches, Merged, Shipper};
pub use target::Target;
