//! Points on the Earth, and the grid that turns them into scores.
//!
//! A score interleaves 26 bits of longitude with 26 of latitude, so that each cell of any coarser grid is one range of
//! scores. The constants and the order of the arithmetic are a part of the format: they decide the last digits.

use std::ops::Range;

pub const EARTH_RADIUS_M: f64 = 6_372_797.560_856;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
pub const MAX_LEVEL: u32 = 26;

/// In degrees.
#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// The corners of an area that follows the meridians and parallels.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub min: Point,
    pub max: Point,
}

/// One of `2^level` by `2^level` cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Point {
    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> u64 {
        Cell::around(self, MAX_LEVEL).code()
    }

    /// The middle of the cell that a score stands for. Any score gives a valid point.
    pub fn of_score(score: f64) -> Self {
        let code = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let Bounds { min, max } = Cell { column: gather(code >> 1), row: gather(code), level: MAX_LEVEL }.bounds();
        Self {
            longitude: ((min.longitude + max.longitude) / 2.0).clamp(-MAX_LONGITUDE, MAX_LONGITUDE),
            latitude: ((min.latitude + max.latitude) / 2.0).clamp(-MAX_LATITUDE, MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose latitudes reach the poles. There are no bits for its last character.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let code = Cell { row: step(self.latitude, 90.0, MAX_LEVEL), ..Cell::around(self, MAX_LEVEL) }.code();
        std::array::from_fn(|index| ALPHABET[if index < 10 { (code >> (47 - 5 * index)) as usize % 32 } else { 0 }])
    }

    /// In metres, along a meridian.
    pub fn north_south_distance(self, other: Self) -> f64 {
        EARTH_RADIUS_M * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// In metres, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.north_south_distance(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_M * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// Which of `2^level` steps from `-max` to `max` an angle is in.
fn step(angle: f64, max: f64, level: u32) -> u32 {
    ((angle + max) / (2.0 * max) * f64::from(1 << level)) as u32
}

/// Moves each bit to twice its place.
fn spread(bits: u32) -> u64 {
    HALVINGS.iter().fold(bits.into(), |bits, &(shift, mask)| (bits | bits << shift) & mask)
}

/// The bits in the even places.
fn gather(bits: u64) -> u32 {
    let steps = HALVINGS.iter().rev();
    steps.fold(bits, |bits, &(shift, mask)| bits & mask | (bits & mask) >> shift) as u32
}

const HALVINGS: [(u32, u64); 5] = [
    (16, 0x0000_ffff_0000_ffff),
    (8, 0x00ff_00ff_00ff_00ff),
    (4, 0x0f0f_0f0f_0f0f_0f0f),
    (2, 0x3333_3333_3333_3333),
    (1, 0x5555_5555_5555_5555),
];

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        let (column, row) = (step(point.longitude, MAX_LONGITUDE, level), step(point.latitude, MAX_LATITUDE, level));
        Self { column, row, level }
    }

    fn code(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in the cell.
    pub fn scores(self) -> Range<f64> {
        let shift = 2 * (MAX_LEVEL - self.level);
        (self.code() << shift) as f64..((self.code() + 1) << shift) as f64
    }

    pub fn bounds(self) -> Bounds {
        let angle = |step: f64, max: f64| -max + step / f64::from(1 << self.level) * (2.0 * max);
        let corner = |offset: f64| Point {
            longitude: angle(f64::from(self.column) + offset, MAX_LONGITUDE),
            latitude: angle(f64::from(self.row) + offset, MAX_LATITUDE),
        };
        Bounds { min: corner(0.0), max: corner(1.0) }
    }

    /// The cell so many to the east and north. The grid wraps around.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let add = |step: u32, by| if by == 0 { step } else { step.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: add(self.column, east), row: add(self.row, north), ..self }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{Cell, Point};

    #[test]
    fn a_point_gets_the_score_and_geohash_that_redis_gives_it() {
        let score = Point { longitude: 13.361389, latitude: 38.115556 }.score();
        assert_eq!(score, 3_479_099_956_230_698);
        assert_eq!(&Point::of_score(score as f64).geohash(), b"sqc8b49rny0");
    }

    proptest! {
        #[test]
        fn a_score_keeps_a_point_to_half_a_metre(longitude in -180.0..180.0, latitude in -85.0..85.0, level in 1..27u32) {
            let point = Point { longitude, latitude };
            let score = point.score() as f64;
            prop_assert!(Point::of_score(score).distance(point) < 0.5);
            prop_assert!(Cell::around(point, level).scores().contains(&score));
        }
    }
}
