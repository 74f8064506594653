//! RDB files and DUMP payloads: against real servers, against bytes laid out by hand, and under damage.

mod damage;
mod layouts;
mod model;
mod peers;
mod reading;
mod refusals;
mod samples;
mod writing;
