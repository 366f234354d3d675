//! The subcommands of ACL, which read and change the users.

use slotwise_commands::arguments::{int, keyword, text};
use slotwise_commands::{Args, Categories, Outcome, Stop, fail};
use slotwise_host::disk::disk;
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::selector::Selector;
use super::user::{BadRule, User};
use super::{Acl, DEFAULT, definitions};
use crate::system::random_hex;
use crate::table::Table;

pub fn setuser(
    acl: &mut Acl,
    table: &'static Table,
    settings: &Settings,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let name =
        definitions::check_name(args[2]).map_err(|cause| Stop::error(format!("ERR {cause}")))?;
    let defaults = definitions::defaults(table, settings);
    let before =
        acl.user(args[2]).map_or_else(|| User::new(name, defaults), |user| user.borrow().clone());
    acl.put(before.with_rules(&args[3..], defaults).map_err(|BadRule { rule, cause }| {
        Stop::error(match cause.starts_with("Unmatched") {
            true => format!("ERR {cause} starting at '{rule}'."),
            false => format!("ERR Error in ACL SETUSER modifier '{rule}': {cause}"),
        })
    })?);
    reply.ok();
    Ok(())
}

pub fn deluser(acl: &mut Acl, args: Args, reply: &mut Reply) -> Outcome {
    if args[2..].contains(&DEFAULT.as_bytes()) {
        return fail("ERR The 'default' user cannot be removed");
    }
    reply.count(args[2..].iter().filter_map(|name| acl.users.remove(&*text(name))).count());
    Ok(())
}

pub fn getuser(acl: &Acl, args: Args, reply: &mut Reply) -> Outcome {
    let Some(user) = acl.user(args[2]).map(|user| user.borrow()) else {
        reply.null();
        return Ok(());
    };
    let write_selector = |reply: &mut Reply, selector: &Selector| {
        ["commands", "keys", "channels"]
            .into_iter()
            .zip(selector.parts())
            .for_each(|(name, rules)| reply.field(name).bulk(rules));
    };
    reply.map(6);
    reply.field("flags").set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(&user.passwords);
    write_selector(reply, &user.selectors[0]);
    reply.field("selectors").array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(3);
        write_selector(reply, selector);
    }
    Ok(())
}

pub fn list(acl: &Acl, reply: &mut Reply) -> Outcome {
    reply.bulks(acl.lines());
    Ok(())
}

pub fn users(acl: &Acl, reply: &mut Reply) -> Outcome {
    reply.bulks(acl.users.keys());
    Ok(())
}

pub fn cat(table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        [name] => {
            let unknown = || Stop::error(format!("ERR Unknown category '{}'", text(name)));
            let commands = table.in_category(&text(name)).ok_or_else(unknown)?;
            commands.map(|command| command.spec.name.into()).collect()
        }
        _ => return Err(Stop::subcommand_syntax(args)),
    };
    reply.bulks(names);
    Ok(())
}

pub fn dryrun(acl: &Acl, table: &'static Table, args: Args, reply: &mut Reply) -> Outcome {
    let missing = |what, name| Stop::error(format!("ERR {what} '{}' not found", text(name)));
    let user = acl.user(args[2]).ok_or_else(|| missing("User", args[2]))?.borrow();
    let command = table.find(&args[3..]).map_err(|_| missing("Command", args[3]))?;
    if !command.spec.accepts(args.len() - 3) {
        return Err(Stop::arity(command.spec.name));
    }
    match user.check(command, &args[3..]) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(super::explain(&user.name, command, denial)),
    }
    Ok(())
}

pub fn genpass(args: Args, reply: &mut Reply) -> Outcome {
    let bits = match args[2..] {
        [] => 256,
        [bits] => int(bits)?,
        _ => return Err(Stop::subcommand_syntax(args)),
    };
    if !(1..=4096).contains(&bits) {
        return fail(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        );
    }
    reply.bulk(random_hex((bits as usize).div_ceil(4)));
    Ok(())
}

pub fn log(acl: &mut Acl, now: i64, args: Args, reply: &mut Reply) -> Outcome {
    match args[2..] {
        [] => acl.log.write(10, now, reply),
        [word] if &*keyword(word) == "reset" => {
            acl.log.clear();
            reply.ok();
        }
        [count] => acl.log.write(int(count)?.max(0) as usize, now, reply),
        _ => return Err(Stop::subcommand_syntax(args)),
    }
    Ok(())
}

fn require_file(settings: &Settings) -> Outcome {
    if settings.aclfile.is_empty() {
        return fail(
            "ERR This instance is not configured to use an ACL file. Set aclfile, or keep users in the configuration file with ACL SETUSER and CONFIG REWRITE.",
        );
    }
    Ok(())
}

pub fn load(
    acl: &mut Acl,
    table: &'static Table,
    settings: &Settings,
    reply: &mut Reply,
) -> Outcome {
    require_file(settings)?;
    let users = definitions::read_file(settings, definitions::defaults(table, settings));
    let users =
        users.map_err(|error| Stop::error(format!("ERR {error}. The users are unchanged.")))?;
    acl.users.retain(|name, _| users.contains_key(name));
    users.into_values().for_each(|user| acl.put(user));
    reply.ok();
    Ok(())
}

pub fn save(acl: &Acl, settings: &Settings, reply: &mut Reply) -> Outcome {
    require_file(settings)?;
    let (path, content) = (&settings.aclfile, acl.lines().join("\n") + "\n");
    let saved = slotwise_storage::replace(disk(), path.as_ref(), content.as_bytes());
    saved
        .map(|()| reply.ok())
        .map_err(|error| Stop::error(format!("ERR cannot write the aclfile {path}: {error}")))
}
