//! HyperLogLogs: strings that estimate how many different things they have seen.

mod estimate;
mod registers;

use registers::{Registers, Sketch};
use slotwise_keyspace::value::Text;

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("pfadd", -2, "write denyoom fast @hyperloglog", "1 RW insert", "Shows elements to a HyperLogLog.", pfadd),
    Row("pfcount", -2, "readonly may_replicate @hyperloglog", "1..-1 RW access", "Estimates how many different elements were seen.", pfcount),
    Row("pfmerge", -2, "write denyoom @hyperloglog", "1 RW access insert; 2..-1 RO access", "Merges HyperLogLogs into one.", pfmerge),
    Row("pfdebug", 3, "write denyoom admin @hyperloglog", "2 RW access", "Shows or converts a HyperLogLog's registers.", pfdebug),
    Row("pfselftest", 1, "admin @hyperloglog", "", "Checks that both encodings agree and estimate well.", pfselftest),
];

fn load<'a>(db: &'a mut Store, key: &[u8]) -> Outcome<Option<Sketch<'a>>> {
    db.read::<Text>(key)?.map(|string| Sketch::parse(string.bytes())).transpose()
}

fn save(db: &mut Store, key: &[u8], sketch: &[u8], class: Class) -> Outcome {
    db.write_or_create::<Text>(key)?.set(sketch);
    db.changed(key, class, "pfadd");
    Ok(())
}

fn pfadd(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let max_sparse = db.settings().hll_sparse_max_bytes;
    let sketch = load(db, args[1])?;
    let (mut changed, mut sketch) = (sketch.is_none(), sketch.unwrap_or_default());
    for element in &args[2..] {
        let (register, rank) = estimate::observe(element);
        changed |= sketch.raise(register, rank, max_sparse)?;
    }
    if changed {
        sketch.set_cached(None);
        let bytes = sketch.into_bytes();
        save(db, args[1], &bytes, Class::STRING)?;
    }
    reply.int(changed.into());
    Ok(())
}

/// The highest value of each register, and whether any sketch was dense.
fn union(db: &mut Store, keys: Args) -> Outcome<(Registers, bool)> {
    let (mut union, mut dense) = (registers::zeros(), false);
    for key in keys {
        if let Some(sketch) = load(db, key)? {
            union
                .iter_mut()
                .zip(sketch.registers()?.iter())
                .for_each(|(ours, theirs)| *ours = *theirs.max(ours));
            dense |= sketch.is_dense();
        }
    }
    Ok((union, dense))
}

fn pfcount(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let count = if args.len() > 2 {
        estimate::cardinality(&union(db, &args[1..])?.0)
    } else {
        match load(db, args[1])? {
            None => 0,
            Some(sketch) if let Some(count) = sketch.cached() => count,
            Some(mut sketch) => {
                let count = estimate::cardinality(&sketch.registers()?);
                sketch.set_cached(Some(count));
                let bytes = sketch.into_bytes();
                save(db, args[1], &bytes, Class::NONE)?;
                count
            }
        }
    };
    reply.int(count as i64);
    Ok(())
}

fn pfmerge(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (union, dense) = union(db, &args[1..])?;
    let max_sparse = db.settings().hll_sparse_max_bytes;
    let mut sketch = load(db, args[1])?.unwrap_or_default();
    if dense {
        sketch.make_dense()?;
    }
    for (register, &rank) in union.iter().enumerate().filter(|(_, rank)| **rank > 0) {
        sketch.raise(register, rank, max_sparse)?;
    }
    sketch.set_cached(None);
    let bytes = sketch.into_bytes();
    save(db, args[1], &bytes, Class::STRING).map(|()| reply.ok())
}

fn pfdebug(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let mut sketch =
        load(db, args[2])?.ok_or(Stop::fixed("ERR The specified key does not exist"))?;
    let (subcommand, was_sparse) = (keyword(args[1]), !sketch.is_dense());
    if was_sparse && matches!(&*subcommand, "getreg" | "todense") {
        sketch.make_dense()?;
        let bytes = sketch.into_bytes();
        save(db, args[2], &bytes, Class::NONE)?;
        sketch = Sketch::from(bytes);
    }
    match &*subcommand {
        "getreg" => {
            reply.array(registers::COUNT);
            sketch.registers()?.iter().for_each(|&rank| reply.int(rank.into()));
        }
        "todense" => reply.int(was_sparse.into()),
        "encoding" => reply.simple(if was_sparse { "sparse" } else { "dense" }),
        "decode" if was_sparse => reply.bulk(sketch.describe_runs()),
        "decode" => return fail("ERR HLL encoding is not sparse"),
        _ => return fail(format!("ERR Unknown PFDEBUG subcommand '{}'", text(args[1]))),
    }
    Ok(())
}

fn pfselftest(_: &mut Store, _: Args, reply: &mut Reply) -> Outcome {
    let (mut sparse, mut dense) = (Sketch::default(), Sketch::default());
    dense.make_dense()?;
    for added in 1..=100_000u64 {
        let (register, rank) = estimate::observe(&added.to_le_bytes());
        sparse.raise(register, rank, 3000)?;
        dense.raise(register, rank, 0)?;
        if added.is_power_of_two() {
            let registers = dense.registers()?;
            if sparse.registers()? != registers
                || estimate::cardinality(&registers).abs_diff(added) > added / 20 + 1
            {
                return fail(format!("TESTFAILED wrong after {added} elements"));
            }
        }
    }
    reply.ok();
    Ok(())
}
