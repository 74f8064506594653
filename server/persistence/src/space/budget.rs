//! How the room on the data volume is shared out, as a function of its measurements.
//!
//! The *room* is what is free and what the reserve holds. As it runs out:
//!
//! | Less is left than | Then |
//! |---|---|
//! | The reserve and a margin | The disk counts as full: only writes that add no data are accepted |
//! | A quarter of the reserve | Only FLUSHALL and FLUSHDB are accepted |
//! | An eighth of the reserve | A snapshot of more than a few keys fails |

use crate::disk::Volume;

/// The reserve is as large as the data's files, at least this, and at most a sixteenth of the volume.
const LEAST_RESERVE_BYTES: u64 = 16 << 20;
/// The margin is a hundredth of the volume, and at most this. The sidecar calls a volume full at the same point.
const MAX_MARGIN_BYTES: u64 = 16 << 20;
/// Left free for the small files of other programs, such as the sidecar.
const SLACK_BYTES: u64 = 64 << 10;
/// With this much room, nothing fills the disk between two looks, and no file is held.
const AMPLE_BYTES: u64 = 16 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    room: u64,
    reserve: u64,
    margin: u64,
}

impl Budget {
    /// `held` is what the reserve has now, and `most` what the settings allow it.
    pub fn of(volume: Volume, held: u64, file_bytes: u64, most: u64) -> Self {
        Self {
            room: volume.free_bytes.saturating_add(held),
            reserve: file_bytes.next_power_of_two().max(LEAST_RESERVE_BYTES).min(volume.size_bytes / 16).min(most),
            margin: MAX_MARGIN_BYTES.min(volume.size_bytes / 100),
        }
    }

    /// What the reserve should hold. Others get the slack out of its first half only, however much they write.
    pub fn to_hold(self, held: u64) -> u64 {
        if self.room >= AMPLE_BYTES.saturating_add(self.reserve) {
            return 0;
        }
        let available = self.room.saturating_sub(SLACK_BYTES.min(self.margin / 2));
        available.max(held.min(self.reserve / 2)).min(self.reserve)
    }

    /// The part of the reserve that large snapshots do not get.
    pub fn kept_for_log(self) -> u64 {
        self.reserve / 8
    }

    pub fn is_full(self) -> bool {
        self.room < self.reserve + self.margin
    }

    /// How much writes that add data may append. It reaches into the margin, so that they end with the disk full.
    pub fn for_growth(self) -> u64 {
        if self.is_full() { 0 } else { self.room - self.reserve - self.margin / 2 }
    }

    pub fn for_removals(self) -> u64 {
        self.room.saturating_sub(self.reserve / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn budget(size: u64, free: u64, held: u64, files: u64) -> Budget {
        Budget::of(Volume { size_bytes: size * MIB, free_bytes: free * MIB }, held * MIB, files * MIB, 1024 * MIB)
    }

    #[test]
    fn the_reserve_follows_the_files_and_the_volume() {
        let cases = [(64, 0, 4), (1024, 0, 16), (1024, 20, 32), (1024, 900, 64), (100_000, 9000, 1024)];
        for (size, files, reserve) in cases {
            assert_eq!(budget(size, size.min(10_000), 0, files).to_hold(0), reserve * MIB, "{files} on {size}");
        }
        assert_eq!(budget(100_000, 90_000, 16, 0).to_hold(16 * MIB), 0);
    }

    #[test]
    fn growth_ends_before_removals_do_and_those_before_the_room_does() {
        let with = |room| budget(1600, 0, room, 1000);
        assert_eq!([200, 116, 115].map(|room| with(room).for_growth() / MIB), [92, 8, 0]);
        assert_eq!([115, 26, 25, 0].map(|room| with(room).for_removals() / MIB), [90, 1, 0, 0]);
    }

    #[test]
    fn another_program_cannot_drain_the_reserve() {
        let held = [100, 50, 10].map(|held| budget(1600, 0, held, 1000).to_hold(held * MIB));
        assert_eq!(held, [100 * MIB - SLACK_BYTES, 50 * MIB, 10 * MIB]);
    }
}
