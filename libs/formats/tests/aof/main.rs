//! The log's reader, on files that crashes, disks, Redis and editors have had their way with.

mod crashes;
mod edits;
mod histories;
mod logs;
mod long;
mod peers;
mod reading;
mod unsealed;
