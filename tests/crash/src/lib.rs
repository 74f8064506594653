//! The real server, killed and starved of disk.
