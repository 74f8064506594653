//! The real server in a real memory cgroup, with clients that ask for more than it has.

mod buffers;
mod commands;
mod greed;
mod growth;
mod pod;
mod replies;
