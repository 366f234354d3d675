//! Finds the places inside a shape.

use slotwise_keyspace::value::{SortedSet, Typed};
use slotwise_resp::number::parse_double;

use super::point::{Point, Shape};
use super::{locate, point, unit, write_point};
use crate::family::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Search,
    AroundPoint,
    AroundMember,
}

#[derive(Default)]
struct Query<'a> {
    /// With whether a member gave it.
    centre: Option<(Point, bool)>,
    /// With the unit of its sizes, in metres.
    shape: Option<(Shape, f64)>,
    descending: Option<bool>,
    count: Option<usize>,
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    store_distance: bool,
}

fn size(argument: &[u8], name: &str) -> Outcome<f64> {
    parse_double(argument).ok_or_else(|| Stop::error(format!("ERR need numeric {name}")))
}

fn circle(args: Args) -> Outcome<(Shape, f64)> {
    match size(args[0], "radius")? {
        ..0.0 => fail("ERR radius cannot be negative"),
        radius => unit(args[1]).map(|unit| (Shape::Circle { radius: radius * unit }, unit)),
    }
}

fn rectangle(args: Args) -> Outcome<(Shape, f64)> {
    match (size(args[0], "width")?, size(args[1], "height")?) {
        (..0.0, _) | (_, ..0.0) => fail("ERR height or width cannot be negative"),
        (width, height) => unit(args[2])
            .map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit)),
    }
}

/// Without a set nothing will be found, so any centre does.
fn member_centre(set: Option<&SortedSet>, member: &[u8]) -> Outcome<(Point, bool)> {
    let centre = if set.is_some() { locate(set, member) } else { Point::new(0.0, 0.0) };
    Ok((centre.ok_or(Stop::fixed("ERR could not decode requested zset member"))?, true))
}

impl<'a> Query<'a> {
    fn parse(
        set: Option<&SortedSet>,
        args: Args<'a>,
        form: Form,
        may_store: bool,
    ) -> Outcome<Query<'a>> {
        let (mut options, mut query, searching) =
            (Options::new(&args[2..]), Query::default(), form == Form::Search);
        match form {
            Form::Search if may_store => query.destination = options.value().map(|_| args[1]).ok(),
            Form::Search => {}
            Form::AroundPoint => query.centre = Some((point(options.values(2)?)?, false)),
            Form::AroundMember => query.centre = Some(member_centre(set, options.value()?)?),
        }
        if !searching {
            let radius = options.values(2)?;
            // Around a member of a missing set, Redis does not look at the radius.
            let unread = form == Form::AroundMember && set.is_none();
            query.shape = Some(circle(if unread { &[b"0", b"m"] } else { radius })?);
        }
        while let Some(word) = options.keyword() {
            match (&*word, searching) {
                ("withdist", _) => query.with_distance = true,
                ("withhash", _) => query.with_hash = true,
                ("withcoord", _) => query.with_point = true,
                ("any", _) => query.any = true,
                ("asc" | "desc", _) => query.descending = Some(&*word == "desc"),
                ("count", _) => {
                    let count = usize::try_from(options.int()?).ok().filter(|&count| count > 0);
                    query.count = Some(count.ok_or(Stop::fixed("ERR COUNT must be > 0"))?);
                }
                ("store" | "storedist", false) if may_store => {
                    (query.destination, query.store_distance) =
                        (Some(options.value()?), &*word == "storedist");
                }
                ("storedist", true) if may_store => query.store_distance = true,
                ("frommember", true) if !matches!(query.centre, Some((_, false))) => {
                    query.centre = Some(member_centre(set, options.value()?)?)
                }
                ("fromlonlat", true) if !matches!(query.centre, Some((_, true))) => {
                    query.centre = Some((point(options.values(2)?)?, false))
                }
                ("byradius", true) if !matches!(query.shape, Some((Shape::Box { .. }, _))) => {
                    query.shape = Some(circle(options.values(2)?)?)
                }
                ("bybox", true) if !matches!(query.shape, Some((Shape::Circle { .. }, _))) => {
                    query.shape = Some(rectangle(options.values(3)?)?)
                }
                _ => return Err(Stop::SYNTAX),
            }
        }
        if query.destination.is_some() && query.extras() > 0 {
            let subject = if searching { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return fail(format!(
                "ERR {subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            ));
        }
        Ok(query)
    }

    fn extras(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    /// Each member with its score and its distance.
    fn run<'s>(
        &self,
        set: &'s SortedSet,
        centre: Point,
        shape: Shape,
        unit: f64,
    ) -> Vec<(&'s [u8], f64, f64)> {
        let rank = |bound: u64| set.partition_point(|(_, score)| score < bound as f64);
        let nearby = shape
            .covering(centre)
            .into_iter()
            .flat_map(|scores| set.range(rank(scores.start)..rank(scores.end), false));
        let inside = nearby.filter_map(|(member, score)| {
            Some((member, score, shape.reach(centre, Point::from_score(score))? / unit))
        });
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<_> = inside.take(if self.any { count } else { usize::MAX }).collect();
        match self.descending.or((self.count.is_some() && !self.any).then_some(false)) {
            Some(false) => found.sort_by(|a, b| a.2.total_cmp(&b.2)),
            Some(true) => found.sort_by(|a, b| b.2.total_cmp(&a.2)),
            None => {}
        }
        found.truncate(count);
        found
    }
}

pub fn search(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    form: Form,
    may_store: bool,
) -> Outcome {
    let set = db.read(args[1 + usize::from(form == Form::Search && may_store)])?;
    let query = Query::parse(set, args, form, may_store)?;
    let missing = |choices| {
        Stop::error(format!("ERR exactly one of {choices} can be specified for {}", text(args[0])))
    };
    let (centre, _) = query.centre.ok_or_else(|| missing("FROMMEMBER or FROMLONLAT"))?;
    let (shape, unit) = query.shape.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
    if query.any && query.count.is_none() {
        return fail("ERR the ANY argument requires COUNT argument");
    }
    let found = set.map(|set| query.run(set, centre, shape, unit)).unwrap_or_default();
    if let Some(key) = query.destination {
        let mut result = SortedSet::new(key);
        found.iter().for_each(|&(member, score, distance)| {
            result.insert(member, if query.store_distance { distance } else { score })
        });
        reply.count(found.len());
        db.put_result(
            key,
            result,
            Class::SORTED_SET,
            if form == Form::Search { "geosearchstore" } else { "georadiusstore" },
        );
        return Ok(());
    }
    reply.array(found.len());
    for (member, score, distance) in found {
        if query.extras() > 0 {
            reply.array(query.extras() + 1);
        }
        reply.bulk(member);
        if query.with_distance {
            reply.bulk(format!("{distance:.4}"));
        }
        if query.with_hash {
            reply.int(score as i64);
        }
        if query.with_point {
            write_point(reply, Point::from_score(score));
        }
    }
    Ok(())
}
