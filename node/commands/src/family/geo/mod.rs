//! Places, kept in sorted sets.

mod point;
mod search;

use point::Point;
use search::{Form, search};
use slotwise_keyspace::value::SortedSet;

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("geoadd", -5, "write denyoom @geo", "1 RW update", "Adds or moves places.", geoadd),
    Row("geopos", -2, "readonly @geo", "1 RO access", "Returns the coordinates of places.", geopos),
    Row("geohash", -2, "readonly @geo", "1 RO access", "Returns the geohashes of places.", geohash),
    Row("geodist", -4, "readonly @geo", "1 RO access", "Returns the distance between two places.", geodist),
    Row("geosearch", -7, "readonly @geo", "1 RO access", "Finds the places in a circle or a box.", |db, args, reply| search(db, args, reply, Form::Search, false)),
    Row("geosearchstore", -8, "write denyoom @geo", "1 OW update; 2 RO access", "Stores the places in a circle or a box.", |db, args, reply| search(db, args, reply, Form::Search, true)),
    Row("georadius", -6, "write denyoom @geo", "1 RO access; STORE@6 OW update; STOREDIST@6 OW update", "Finds or stores the places around a point.", |db, args, reply| search(db, args, reply, Form::AroundPoint, true)),
    Row("georadius_ro", -6, "readonly @geo", "1 RO access", "Finds the places around a point.", |db, args, reply| search(db, args, reply, Form::AroundPoint, false)),
    Row("georadiusbymember", -5, "write denyoom @geo", "1 RO access; STORE@5 OW update; STOREDIST@5 OW update", "Finds or stores the places around another.", |db, args, reply| search(db, args, reply, Form::AroundMember, true)),
    Row("georadiusbymember_ro", -5, "readonly @geo", "1 RO access", "Finds the places around another.", |db, args, reply| search(db, args, reply, Form::AroundMember, false)),
];

fn point(coordinates: Args) -> Outcome<Point> {
    let (longitude, latitude) =
        (arguments::double(coordinates[0])?, arguments::double(coordinates[1])?);
    Point::new(longitude, latitude).ok_or_else(|| {
        Stop::error(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// In metres.
fn unit(name: &[u8]) -> Outcome<f64> {
    match &*keyword(name) {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => fail("ERR unsupported unit provided. please use M, KM, FT, MI"),
    }
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for coordinate in [point.longitude, point.latitude] {
        reply.double_text(format!("{coordinate:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn geoadd(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let flags =
        args[2..].iter().take_while(|flag| matches!(&*keyword(flag), "nx" | "xx" | "ch")).count();
    let (flags, places) = args[2..].split_at(flags);
    let has = |flag: &[u8]| flags.iter().any(|given| given.eq_ignore_ascii_case(flag));
    if places.len() % 3 != 0 || (has(b"nx") && has(b"xx")) {
        return Err(Stop::SYNTAX);
    }
    let scores = places
        .chunks(3)
        .map(|place| Ok(point(place)?.score().to_string()))
        .collect::<Outcome<Vec<_>>>()?;
    let mut command = [&[b"ZADD", args[1]], flags].concat();
    command.extend(
        scores.iter().zip(places.chunks(3)).flat_map(|(score, place)| [score.as_bytes(), place[2]]),
    );
    super::sorted_set::zadd(db, &command, reply)
}

fn geopos(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        match locate(set, member) {
            Some(point) => write_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.bulk_or_null(locate(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let unit = match args[4..] {
        [] => 1.0,
        [name] => unit(name)?,
        _ => return Err(Stop::SYNTAX),
    };
    let set = db.read(args[1])?;
    let places = locate(set, args[2]).zip(locate(set, args[3]));
    reply.bulk_or_null(places.map(|(from, to)| format!("{:.4}", from.distance(to) / unit)));
    Ok(())
}
