//! The archive against real back ends: a directory, and s3s-fs.

mod back_end;
mod clocks;
mod fixture;
mod lines;
mod merging;
mod owners;
mod planning;
mod primary;
mod random_lives;
mod repository;
mod retention;
mod shipping;
