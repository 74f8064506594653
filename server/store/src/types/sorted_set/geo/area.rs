//! The shapes that can be searched, and the cells of the grid that cover one.

use super::grid::{Bounds, Cell, EARTH_RADIUS_M, MAX_LEVEL, Point};

/// Half the width of the Web Mercator projection.
const HALF_EQUATOR_M: f64 = 20_037_726.37;
/// Steps to the east and north, in the order that gives unsorted results as Valkey gives them.
const NEIGHBOURHOOD: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Lengths are in metres.
pub enum Shape {
    Circle {
        radius: f64,
    },
    Box {
        width: f64,
        height: f64,
    },
    /// Its edges are straight on a map of longitude against latitude.
    Polygon(Vec<Point>),
}

pub struct Area {
    /// The point that distances are measured from.
    pub centre: Point,
    pub shape: Shape,
}

/// The mean of the points' directions from the middle of the Earth.
pub fn centroid(points: &[Point]) -> Point {
    let [x, y, z] = points.iter().fold([0.0; 3], |[x, y, z], point| {
        let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
        [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
    });
    Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
}

/// Whether a line from the point to the east crosses an odd number of edges.
fn is_inside(corners: &[Point], point: Point) -> bool {
    let edges = corners.iter().zip(corners.iter().cycle().skip(corners.len() - 1));
    let crossed = edges.filter(|(a, b)| {
        let rise = point.latitude - a.latitude;
        (a.latitude > point.latitude) != (b.latitude > point.latitude)
            && point.longitude < (b.longitude - a.longitude) * rise / (b.latitude - a.latitude) + a.longitude
    });
    crossed.count() % 2 == 1
}

impl Area {
    /// The distance of a point from the centre, if it is in the area.
    pub fn distance_if_within(&self, point: Point) -> Option<f64> {
        let distance = || self.centre.distance(point);
        match self.shape {
            Shape::Circle { radius } => Some(distance()).filter(|&distance| distance <= radius),
            Shape::Box { width, height } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                let is_within_height = point.north_south_distance(self.centre) <= height / 2.0;
                (is_within_height && point.distance(abreast) <= width / 2.0).then(distance)
            }
            Shape::Polygon(ref corners) => is_inside(corners, point).then(distance),
        }
    }

    /// Bounds around the area, and how far it reaches from the centre.
    fn extent(&self) -> (Bounds, f64) {
        match self.shape {
            Shape::Circle { radius } => (self.bounds_at(radius, radius), radius),
            Shape::Box { width, height } => (self.bounds_at(width / 2.0, height / 2.0), width.hypot(height) / 2.0),
            Shape::Polygon(ref corners) => {
                let extreme = |pick: fn(f64, f64) -> f64| {
                    corners.iter().fold(corners[0], |a, b| Point {
                        longitude: pick(a.longitude, b.longitude),
                        latitude: pick(a.latitude, b.latitude),
                    })
                };
                let (min, max) = (extreme(f64::min), extreme(f64::max));
                let outermost =
                    [min, max, Point { latitude: max.latitude, ..min }, Point { latitude: min.latitude, ..max }];
                (
                    Bounds { min, max },
                    outermost.map(|corner| self.centre.distance(corner)).into_iter().fold(0.0, f64::max),
                )
            }
        }
    }

    fn bounds_at(&self, half_width: f64, half_height: f64) -> Bounds {
        let Point { longitude, latitude } = self.centre;
        let rise = (half_height / EARTH_RADIUS_M).to_degrees();
        // A length spans the most longitude on the edge that is nearer to a pole.
        let run = (half_width / EARTH_RADIUS_M / (latitude.abs() + rise).to_radians().cos()).to_degrees();
        Bounds {
            min: Point { longitude: longitude - run, latitude: latitude - rise },
            max: Point { longitude: longitude + run, latitude: latitude + rise },
        }
    }

    /// At most nine distinct cells that together hold the area.
    pub fn cells(&self) -> Vec<Cell> {
        let (Bounds { min, max }, reach) = self.extent();
        let mut level = level_for(reach, self.centre.latitude);
        let beside = |east, north| Cell::around(self.centre, level).moved(east, north).bounds();
        let is_too_fine = beside(0, 1).max.latitude < max.latitude
            || beside(0, -1).min.latitude > min.latitude
            || beside(1, 0).max.longitude < max.longitude
            || beside(-1, 0).min.longitude > min.longitude;
        if is_too_fine && level > 1 {
            level -= 1;
        }
        let middle = Cell::around(self.centre, level);
        let own = middle.bounds();
        let mut cells = Vec::new();
        for (east, north) in NEIGHBOURHOOD {
            let is_needless = (north < 0 && own.min.latitude < min.latitude)
                || (north > 0 && own.max.latitude > max.latitude)
                || (east < 0 && own.min.longitude < min.longitude)
                || (east > 0 && own.max.longitude > max.longitude);
            let cell = middle.moved(east, north);
            if (level == 1 || !is_needless) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}

/// A level whose cells are at least as large as this reach. They narrow towards the poles.
fn level_for(reach: f64, latitude: f64) -> u32 {
    let lengths = std::iter::successors(Some(reach), |length| Some(length * 2.0));
    let doublings = lengths.take(64).take_while(|&length| length < HALF_EQUATOR_M).count() as u32;
    let margin = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(margin).clamp(1, MAX_LEVEL)
}
