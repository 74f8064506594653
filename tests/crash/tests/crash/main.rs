//! The real server, killed at any moment, started on damaged files and starved of disk.

mod background_jobs;
mod damaged_files;
mod defaults;
mod edited_files;
mod fixture;
mod freeing_room;
mod full_disk;
mod kill_loops;
mod load_memory;
mod loading;
mod modes;
mod newest;
mod other_writers;
mod replay;
mod setup;
mod shutdown;
