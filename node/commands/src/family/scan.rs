//! SCAN and its relatives for collections.

use slotwise_keyspace::Kind;
use slotwise_keyspace::value::{Hash, Set, SortedSet, Typed};
use slotwise_resp::glob;
use slotwise_resp::number::format_double;

use super::prelude::*;

/// A larger COUNT does no more work than this in one call.
const MAX_COUNT: usize = 1_000_000;

struct Scan<'a> {
    count: usize,
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
    names_only: bool,
}

impl<'a> Scan<'a> {
    /// `own` is the option that only this command of the family takes.
    fn parse(args: Args<'a>, own: Option<&str>) -> Outcome<Scan<'a>> {
        let (mut options, mut scan) =
            (Options::new(args), Scan { count: 10, pattern: None, kind: None, names_only: false });
        while let Some(word) = options.keyword() {
            match &*word {
                "count" => {
                    scan.count = options
                        .int()?
                        .try_into()
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or(Stop::SYNTAX)?
                }
                "match" => scan.pattern = Some(options.value()?),
                word if Some(word) != own => return Err(Stop::SYNTAX),
                "type" => scan.kind = Some(options.value()?),
                _ => scan.names_only = true,
            }
        }
        Ok(Scan { count: scan.count.min(MAX_COUNT), ..scan })
    }

    fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

fn cursor(argument: &[u8]) -> Outcome<u64> {
    text(argument).parse().or(fail("ERR invalid cursor"))
}

fn answer(reply: &mut Reply, cursor: u64, found: Vec<impl AsRef<[u8]>>) -> Outcome {
    reply.array(2);
    reply.bulk(cursor.to_string());
    reply.bulks(found);
    Ok(())
}

pub fn keys(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (cursor, scan, mut found) =
        (cursor(args[1])?, Scan::parse(&args[2..], Some("type"))?, Vec::new());
    let named = |name: &[u8]| {
        let kind =
            Kind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()));
        kind.ok_or_else(|| Stop::error(format!("ERR unknown type name '{}'", text(name))))
    };
    let kind = scan.kind.map(named).transpose()?;
    let next = db.database().scan(cursor, scan.count, |entry| {
        if scan.matches(entry.key()) && kind.is_none_or(|kind| kind == entry.kind()) {
            found.push(entry.key().to_vec());
        }
    });
    found.retain(|key| db.peek(key).is_some());
    answer(reply, next, found)
}

/// `walk` is given the value, the cursor and the count, and reports each name with what follows it.
fn collection<T: Typed>(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    names_only: Option<&str>,
    walk: impl FnOnce(&T, u64, usize, &mut dyn FnMut(&[u8], Option<&[u8]>)) -> u64,
) -> Outcome {
    let (cursor, mut found) = (cursor(args[2])?, Vec::new());
    let Some(value) = db.read(args[1])? else { return answer(reply, 0, found) };
    let scan = Scan::parse(&args[3..], names_only)?;
    let next = walk(value, cursor, scan.count, &mut |name, companion| {
        if scan.matches(name) {
            let companion = companion.filter(|_| !scan.names_only);
            found.extend(std::iter::once(name).chain(companion).map(<[u8]>::to_vec));
        }
    });
    answer(reply, next, found)
}

pub fn hash(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    collection(db, args, reply, Some("novalues"), |hash: &Hash, cursor, count, found| {
        hash.scan(cursor, count, |(field, value)| found(field, Some(value)))
    })
}

pub fn set(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    collection(db, args, reply, None, |set: &Set, cursor, count, found| {
        set.scan(cursor, count, |member| found(member, None))
    })
}

pub fn sorted_set(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    collection(db, args, reply, Some("noscores"), |set: &SortedSet, cursor, count, found| {
        set.scan(cursor, count, |(member, score)| {
            found(member, Some(format_double(score).as_bytes()))
        })
    })
}
