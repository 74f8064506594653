//! The protocol's times, in milliseconds of a member's own monotonic clock.

pub type Millis = u64;

/// How long a renewal lets the server accept writes.
pub const PERMIT: Millis = 4_000;
/// How long a member waits out a silent primary. The excess over [`PERMIT`] is the room for clocks to differ in rate.
pub const EXPIRY: Millis = 5_000;
/// Between the primary's renewals of the Lease, and between the others' readings of it.
pub const LEASE_INTERVAL: Millis = 1_000;
/// The pause after a failed call to the Lease doubles from [`TICK`] up to this.
pub const LONGEST_LEASE_PAUSE: Millis = 4_000;
/// Between calls to a peer.
pub const HELLO_INTERVAL: Millis = 500;
/// Between looks at the server.
pub const TICK: Millis = 250;
/// The same while clients wait for a change of primary.
pub const HURRIED_TICK: Millis = 15;
/// A call that has no outcome by then has failed, though it may still take effect.
pub const CALL_TIMEOUT: Millis = 2_000;
/// A peer's report is dropped at this age.
pub const REPORT_LIFE: Millis = 2_500;
/// How long an election that could end waits for the remaining ballots.
pub const GRACE: Millis = 500;
/// A replica keeps up if it has all that the primary had this long ago.
pub const KEEPING_UP: Millis = 3_000;
/// Without quorum, a replica that is further behind than this is not promoted while the primary may yet come back.
pub const MAX_LAG: Millis = 10_000;
/// How long a switchover waits for a replica that keeps up, with writes going on.
pub const HEIR_TIMEOUT: Millis = 8_000;
/// How long it then holds writes for that replica to take the rest of the log.
pub const DRAIN_TIMEOUT: Millis = 2_000;
