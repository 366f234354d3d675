//! The COMMAND command, by which clients learn where keys are.

use slotwise_commands::arguments::{Options, keyword, text};
use slotwise_commands::{
    Args, Begin, Categories, Find, Flags, KeyFlags, KeySpec, Outcome, Spec, Stop, fail,
};
use slotwise_resp::{Reply, glob};

use crate::table::{Command, Table};

/// The named commands, or all of them.
fn chosen<'a>(table: &'a Table, args: Args) -> Vec<Option<&'a Command>> {
    let find = |name: &&[u8]| {
        if name.contains(&b'|') { table.by_full_name(name) } else { table.by_name(name) }
    };
    if args.len() > 2 {
        args[2..].iter().map(find).collect()
    } else {
        table.top_level().into_iter().map(Some).collect()
    }
}

fn write_set(reply: &mut Reply, words: impl Iterator<Item = String>) {
    let place = reply.placeholder();
    let count = words.map(|word| reply.simple(word)).count();
    reply.fill(place, Reply::set, count);
}

fn write_key_flags(reply: &mut Reply, flags: KeyFlags) {
    write_set(
        reply,
        flags
            .iter_names()
            .map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }),
    );
}

/// The first key, the last and the step, for clients that know nothing of key specs.
fn legacy_range(spec: &Spec) -> (isize, isize, usize) {
    let mut ranges = spec.keys.iter().filter_map(KeySpec::fixed_range);
    let first = ranges.next().unwrap_or_default();
    ranges.fold(first, |(first, last, step), next| {
        (first, if next.0 == last + 1 { next.1 } else { last }, step)
    })
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    let open =
        |reply: &mut Reply, name: &str, kind: &str, numbers: &[(&str, isize)], more: usize| {
            reply.field(name).map(2);
            reply.field("type").bulk(kind);
            reply.field("spec").map(numbers.len() + more);
            numbers.iter().for_each(|&(name, number)| reply.field(name).int(number as i64));
        };
    reply.map(3);
    write_key_flags(reply.field("flags"), spec.flags);
    match spec.begin {
        Begin::Index(index) => {
            open(reply, "begin_search", "index", &[("index", index as isize)], 0)
        }
        Begin::Unknown => open(reply, "begin_search", "unknown", &[], 0),
        Begin::Keyword(keyword, from) => {
            open(reply, "begin_search", "keyword", &[], 2);
            reply.field("keyword").bulk(keyword);
            reply.field("startfrom").int(from as i64);
        }
    }
    match spec.find {
        _ if matches!(spec.begin, Begin::Unknown) => open(reply, "find_keys", "unknown", &[], 0),
        Find::Range { last, step, share } => {
            open(
                reply,
                "find_keys",
                "range",
                &[("lastkey", last), ("keystep", step as isize), ("limit", share as isize)],
                0,
            );
        }
        Find::Counted => open(
            reply,
            "find_keys",
            "keynum",
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)],
            0,
        ),
    }
}

fn write_info(reply: &mut Reply, table: &Table, command: &Command) {
    let (spec, (first, last, step)) = (&command.spec, legacy_range(&command.spec));
    reply.array(10);
    reply.bulk(spec.name);
    reply.int(spec.arity.into());
    write_set(reply, spec.flags.shown().iter_names().map(|(name, _)| name.to_lowercase()));
    [first, last, step as isize].into_iter().for_each(|number| reply.int(number as i64));
    write_set(
        reply,
        spec.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())),
    );
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.keys.len());
    spec.keys.iter().for_each(|key| write_key_spec(reply, key));
    (if command.subcommands.is_empty() { Reply::set } else { Reply::array })(
        reply,
        command.subcommands.len(),
    );
    table.subcommands(command).for_each(|subcommand| write_info(reply, table, subcommand));
}

pub fn info(table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let commands = chosen(table, args);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(reply, table, command),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_docs<'a>(reply: &mut Reply, table: &'a Table, commands: Vec<&'a Command>) {
    reply.map(commands.len());
    for command in commands {
        reply.field(command.spec.name).map(2 + usize::from(!command.subcommands.is_empty()));
        reply.field("summary").bulk(command.spec.summary);
        reply.field("group").bulk(command.spec.group);
        if !command.subcommands.is_empty() {
            write_docs(reply.field("subcommands"), table, table.subcommands(command).collect());
        }
    }
}

pub fn docs(table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    write_docs(reply, table, chosen(table, args).into_iter().flatten().collect());
    Ok(())
}

pub fn count(table: &'static Table, reply: &mut Reply) -> Outcome {
    reply.count(table.top_level().len());
    Ok(())
}

pub fn list(table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[2..]);
    let filter = if options.accept("filterby") {
        Some((keyword(options.value()?), options.value()?))
    } else {
        None
    };
    options.end()?;
    let wanted = |spec: &Spec| match filter.as_ref().map(|(kind, value)| (&**kind, *value)) {
        None => Ok(true),
        Some(("module", _)) => Ok(false),
        Some(("aclcat", name)) => Ok(Categories::from_name(&text(name).to_uppercase())
            .is_some_and(|category| spec.categories.contains(category))),
        Some(("pattern", pattern)) => {
            Ok(glob::matches_ignoring_case(pattern, spec.name.as_bytes()))
        }
        Some(_) => Err(Stop::SYNTAX),
    };
    let mut names = Vec::new();
    for command in table.top_level().into_iter().flat_map(|top| table.subcommands(top).chain([top]))
    {
        names.extend(wanted(&command.spec)?.then_some(command.spec.name));
    }
    reply.bulks(names);
    Ok(())
}

pub fn keys(table: &'static Table, args: Args, reply: &mut Reply, with_flags: bool) -> Outcome {
    let spec = &table.find(&args[2..]).or(fail("ERR Invalid command specified"))?.spec;
    if spec.keys.iter().all(|key| key.flags.contains(KeyFlags::NOT_KEY)) {
        return fail("ERR The command has no key arguments");
    }
    if !spec.accepts(args.len() - 2) {
        return fail("ERR Invalid number of arguments specified for command");
    }
    let mut keys = Vec::new();
    if !spec.for_each_key(&args[2..], |key, flags| keys.push((key, flags))) || keys.is_empty() {
        keys.clear();
        if !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
            return fail("ERR Invalid arguments specified for command");
        }
    }
    reply.array(keys.len());
    for (key, flags) in keys {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(key);
        if with_flags {
            write_key_flags(reply, flags);
        }
    }
    Ok(())
}

pub fn help(table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let command = table.by_name(args[0]).ok_or(Stop::SYNTAX)?;
    let listed = table.subcommands(command).filter(|subcommand| subcommand.word() != "help");
    let lines: Vec<_> = listed
        .flat_map(|subcommand| {
            [subcommand.word().to_uppercase(), format!("    {}", subcommand.spec.summary)]
        })
        .collect();
    reply.help(
        &command.spec.name.to_uppercase(),
        &lines.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    Ok(())
}
