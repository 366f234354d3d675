//! SORT, with weights and values looked up through patterns.

use std::cmp::Ordering;

use slotwise_keyspace::value::{End, Hash, List, Set, SortedSet, Text, Typed};
use slotwise_keyspace::{Entry, Kind, Layout};
use slotwise_resp::number::parse_double;

use super::prelude::*;

#[derive(Default)]
struct Request<'a> {
    by: Option<&'a [u8]>,
    get: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    store: Option<&'a [u8]>,
    descending: bool,
    alpha: bool,
    unsorted: bool,
}

impl<'a> Request<'a> {
    fn parse(db: &Store, args: Args<'a>, may_store: bool) -> Outcome<Request<'a>> {
        let (mut options, mut request) = (Options::new(&args[2..]), Request::default());
        while let Some(word) = options.keyword() {
            match &*word {
                "asc" => request.descending = false,
                "desc" => request.descending = true,
                "alpha" => request.alpha = true,
                "limit" if options.has(2) => request.limit = Some((options.int()?, options.int()?)),
                "store" if may_store => request.store = Some(options.value()?),
                "by" if options.value()?.contains(&b'*') => {
                    request.by = Some(allowed(db, "BY", options.last, args[1])?)
                }
                "by" => request.unsorted = true,
                "get" => request.get.push(allowed(db, "GET", options.value()?, args[1])?),
                _ => return Err(Stop::SYNTAX),
            }
        }
        Ok(request)
    }
}

/// A pattern names keys that neither routing nor the ACL has seen.
fn allowed<'a>(db: &Store, option: &str, pattern: &'a [u8], key: &[u8]) -> Outcome<&'a [u8]> {
    let slot = |key| Layout::Cluster.key(key).place.slot;
    let fixed = pattern.split(|&byte| byte == b'*').next().unwrap_or_default();
    let stays_in_slot = || {
        pattern == b"#" || slotwise_slot::hash_tag(fixed).is_some_and(|tag| slot(tag) == slot(key))
    };
    if db.keyspace.layout() == Layout::Cluster && !stays_in_slot() {
        return fail(format!(
            "ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
        ));
    }
    if !db.reads_any_key {
        return fail(format!(
            "ERR {option} option of SORT denied due to insufficient ACL permissions."
        ));
    }
    Ok(pattern)
}

/// The string, or with `->field` the hash field, whose key is the pattern with `*` replaced.
fn look_up(db: &mut Store, pattern: &[u8], element: &[u8]) -> Option<Vec<u8>> {
    if pattern == b"#" {
        return Some(element.to_vec());
    }
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = rest.windows(2).position(|pair| pair == b"->").filter(|at| at + 2 < rest.len());
    let entry = db.find(&[prefix, element, &rest[..arrow.unwrap_or(rest.len())]].concat())?;
    let value = match arrow {
        Some(at) => Hash::of(entry)?.get(&rest[at + 2..])?,
        None => Text::of(entry)?.bytes(),
    };
    Some(value.to_vec())
}

fn elements(entry: &Entry) -> Outcome<Vec<&[u8]>> {
    let list = List::of(entry).map(|list| list.iter_from(0).collect());
    let set = || Set::of(entry).map(|set| set.iter().collect());
    let sorted_set =
        || SortedSet::of(entry).map(|set| set.iter().map(|(member, _)| member).collect());
    list.or_else(set).or_else(sorted_set).ok_or(Stop::WRONG_TYPE)
}

fn arrange(db: &mut Store, request: &Request, elements: &mut Vec<&[u8]>) -> Outcome {
    let mut weighted = Vec::with_capacity(elements.len());
    for &element in elements.iter() {
        let weight = look_up(db, request.by.unwrap_or(b"#"), element);
        let number = match weight.as_deref().map(<[u8]>::trim_ascii_start) {
            Some(text @ [_, ..]) if !request.alpha => parse_double(text)
                .ok_or(Stop::fixed("ERR One or more scores can't be converted into double"))?,
            _ => 0.0,
        };
        weighted.push((number, weight.filter(|_| request.alpha), element));
    }
    weighted.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    *elements = weighted.into_iter().map(|(.., element)| element).collect();
    Ok(())
}

pub fn sort(db: &mut Store, args: Args, reply: &mut Reply, may_store: bool) -> Outcome {
    let request = Request::parse(db, args, may_store)?;
    let source = db.find(args[1]).cloned();
    let mut elements = source.as_ref().map(elements).transpose()?.unwrap_or_default();
    if !request.unsorted {
        arrange(db, &request, &mut elements)?;
    } else if source.as_ref().is_some_and(|entry| entry.kind() == Kind::Set) {
        // A set has no order of its own, and a replica must store the same list.
        elements.sort_unstable();
    }
    if request.descending {
        elements.reverse();
    }
    let (offset, count) = request.limit.unwrap_or((0, -1));
    let patterns = if request.get.is_empty() { &[&b"#"[..]] } else { &request.get[..] };
    let mut values = Vec::new();
    for element in elements
        .into_iter()
        .skip(offset.max(0) as usize)
        .take(count.try_into().unwrap_or(usize::MAX))
    {
        values.extend(patterns.iter().map(|pattern| look_up(db, pattern, element)));
    }
    if let Some(key) = request.store {
        let mut list = List::new(key);
        values.iter().for_each(|value| list.push(End::Right, value.as_deref().unwrap_or_default()));
        db.put_result(key, list, Class::LIST, "sortstore");
        reply.count(values.len());
    } else {
        reply.array(values.len());
        values.into_iter().for_each(|value| reply.bulk_or_null(value));
    }
    Ok(())
}
