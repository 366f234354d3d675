//! Places on the globe, and the 52-bit geohash that is a place's score in a sorted set.

use std::ops::Range;

const EARTH_RADIUS: f64 = 6_372_797.560_856;
const MAX_LATITUDE: f64 = 85.051_128_78;
const MAX_LONGITUDE: f64 = 180.0;
/// Bits for each coordinate.
const STEPS: u32 = 26;

#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

fn cell(coordinate: f64, max: f64, steps: u32) -> u64 {
    ((coordinate + max) / (2.0 * max) * f64::from(1 << steps)) as u64
}

fn edge(cell: f64, max: f64, steps: u32) -> f64 {
    -max + cell / f64::from(1 << steps) * (2.0 * max)
}

fn interleave(column: u64, row: u64) -> u64 {
    (0..32).map(|bit| (row >> bit & 1) << (2 * bit) | (column >> bit & 1) << (2 * bit + 1)).sum()
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Point> {
        (longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE)
            .then_some(Point { longitude, latitude })
    }

    /// The middle of the cell that a score names.
    pub fn from_score(score: f64) -> Point {
        let middle = |bits: u64, max: f64| {
            let cell = (0..32).map(|bit| (bits >> (2 * bit) & 1) << bit).sum::<u64>() as f64;
            ((edge(cell, max, STEPS) + edge(cell + 1.0, max, STEPS)) / 2.0).clamp(-max, max)
        };
        Point {
            longitude: middle(score as u64 >> 1, MAX_LONGITUDE),
            latitude: middle(score as u64, MAX_LATITUDE),
        }
    }

    fn hash(self, max_latitude: f64) -> u64 {
        interleave(
            cell(self.longitude, MAX_LONGITUDE, STEPS),
            cell(self.latitude, max_latitude, STEPS),
        )
    }

    pub fn score(self) -> u64 {
        self.hash(MAX_LATITUDE)
    }

    /// The standard geohash, which spans the poles. Its eleventh letter is beyond our precision.
    pub fn geohash(self) -> Vec<u8> {
        let (letters, bits) = (b"0123456789bcdefghjkmnpqrstuvwxyz", self.hash(90.0));
        (1..=10)
            .map(|place| letters[(bits >> (52 - 5 * place)) as usize % 32])
            .chain([b'0'])
            .collect()
    }

    fn north_south_distance(self, other: Point) -> f64 {
        EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// In metres, by the haversine formula.
    pub fn distance(self, other: Point) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.north_south_distance(other);
        }
        let (ours, theirs) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((theirs - ours) / 2.0).sin();
        let half_chord = (along * along + ours.cos() * theirs.cos() * across * across).sqrt();
        // Between antipodes, rounding can take it past 1. The NaN would be stored as a score.
        2.0 * EARTH_RADIUS * half_chord.min(1.0).asin()
    }
}

/// In metres.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// The distance of a place from the centre, if it is inside.
    pub fn reach(self, centre: Point, place: Point) -> Option<f64> {
        let distance = centre.distance(place);
        let inside = match self {
            Shape::Circle { radius } => distance <= radius,
            Shape::Box { width, height } => {
                centre.north_south_distance(place) <= height / 2.0
                    && place.distance(Point { latitude: place.latitude, ..centre }) <= width / 2.0
            }
        };
        inside.then_some(distance)
    }

    /// The scores of the cell around the centre and of its neighbours, which together cover the shape.
    pub fn covering(self, centre: Point) -> Vec<Range<u64>> {
        let (half_width, half_height, radius) = match self {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0, width.hypot(height) / 2.0),
        };
        let tall = (half_height / EARTH_RADIUS).to_degrees();
        let narrowest = (centre.latitude.abs() + tall).min(90.0).to_radians().cos();
        let wide = 2.0
            * ((half_width / EARTH_RADIUS / 2.0).min(1.0).sin() / narrowest)
                .min(1.0)
                .asin()
                .to_degrees();
        let covers = |coordinate: f64, extent: f64, max: f64, steps: u32| {
            let middle = cell(coordinate, max, steps) as f64;
            edge(middle - 1.0, max, steps) <= coordinate - extent
                && coordinate + extent <= edge(middle + 2.0, max, steps)
        };
        let finest = (((EARTH_RADIUS * std::f64::consts::PI / radius).log2().ceil() - 1.0) as u32)
            .clamp(1, STEPS);
        let fits = |&steps: &u32| {
            covers(centre.longitude, wide, MAX_LONGITUDE, steps)
                && covers(centre.latitude, tall, MAX_LATITUDE, steps)
        };
        let steps = (1..=finest).rev().find(fits).unwrap_or(1);
        let (column, row) = (
            cell(centre.longitude, MAX_LONGITUDE, steps),
            cell(centre.latitude, MAX_LATITUDE, steps),
        );
        let (mut ranges, shift) = (Vec::new(), 2 * (STEPS - steps));
        for (east, north) in
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]
        {
            let hash = interleave(
                column.wrapping_add_signed(east) % (1 << steps),
                row.wrapping_add_signed(north) % (1 << steps),
            );
            let range = hash << shift..(hash + 1) << shift;
            if !ranges.contains(&range) {
                ranges.push(range);
            }
        }
        // Places on the very edge of the map have scores beyond every cell.
        ranges.push(1 << (2 * STEPS)..1 << (2 * STEPS + 2));
        ranges
    }
}
