//! The ACL command.

use slotwise_commands::Categories;

use super::definitions::{check_name, defaults, read_file};
use super::selector::Selector;
use super::{BadRule, DEFAULT, User, enforce, explain};
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("acl|setuser", -3, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Creates or changes a user.", setuser),
    Row("acl|deluser", -3, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Deletes users and closes their connections.", deluser),
    Row("acl|getuser", 3, "admin noscript loading stale", "", "Describes a user.", getuser),
    Row("acl|list", 2, "admin noscript loading stale", "", "Lists the users with their rules.", list),
    Row("acl|users", 2, "admin noscript loading stale", "", "Lists the users' names.", users),
    Row("acl|whoami", 2, "noscript loading stale", "", "Returns this connection's user.", whoami),
    Row("acl|cat", -2, "noscript loading stale", "", "Lists the categories, or the commands in one.", cat),
    Row("acl|dryrun", -4, "admin noscript loading stale", "", "Tells whether a user may run a command.", dryrun),
    Row("acl|genpass", -2, "noscript loading stale", "", "Makes up a password.", genpass),
    Row("acl|log", -2, "admin noscript loading stale", "", "Lists or clears recent denials.", log),
    Row("acl|load", 2, "admin noscript loading stale", "", "Replaces the users with those in the aclfile.", load),
    Row("acl|save", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Writes the users to the aclfile.", save),
];

fn setuser(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let name = check_name(args[2]).map_err(|cause| Stop::error(format!("ERR {cause}")))?;
    let defaults = defaults(node.table, &node.settings);
    let before = node
        .acl
        .user(args[2])
        .map_or_else(|| User::new(name, defaults), |user| user.borrow().clone());
    node.acl.put(before.with_rules(&args[3..], defaults).map_err(|BadRule { rule, cause }| {
        Stop::error(match cause.starts_with("Unmatched") {
            true => format!("ERR {cause} starting at '{rule}'."),
            false => format!("ERR Error in ACL SETUSER modifier '{rule}': {cause}"),
        })
    })?);
    enforce(node, Some(client));
    reply.ok();
    Ok(())
}

fn deluser(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if args[2..].contains(&DEFAULT.as_bytes()) {
        return fail("ERR The 'default' user cannot be removed");
    }
    reply.count(args[2..].iter().filter_map(|name| node.acl.users.remove(&*text(name))).count());
    enforce(node, Some(client));
    Ok(())
}

fn getuser(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let Some(user) = node.acl.user(args[2]).map(|user| user.borrow()) else {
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

fn list(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulks(node.acl.lines());
    Ok(())
}

fn users(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulks(node.acl.users.keys());
    Ok(())
}

fn whoami(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(&node.clients[client].user.borrow().name);
    Ok(())
}

fn cat(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        [name] => {
            let unknown = || Stop::error(format!("ERR Unknown category '{}'", text(name)));
            let commands = node.table.in_category(&text(name)).ok_or_else(unknown)?;
            commands.map(|command| command.spec.name.into()).collect()
        }
        _ => return Err(Stop::subcommand_syntax(args)),
    };
    reply.bulks(names);
    Ok(())
}

fn dryrun(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let missing = |what, name| Stop::error(format!("ERR {what} '{}' not found", text(name)));
    let user = node.acl.user(args[2]).ok_or_else(|| missing("User", args[2]))?.borrow();
    let command = node.table.find(&args[3..]).map_err(|_| missing("Command", args[3]))?;
    if !command.spec.accepts(args.len() - 3) {
        return Err(Stop::arity(command.spec.name));
    }
    match user.check(command, &args[3..]) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(explain(&user.name, command, denial)),
    }
    Ok(())
}

fn genpass(_: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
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
    reply.bulk(crate::system::random_hex((bits as usize).div_ceil(4)));
    Ok(())
}

fn log(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    match args[2..] {
        [] => node.acl.log.write(10, node.store.now(), reply),
        [word] if &*keyword(word) == "reset" => {
            node.acl.log.clear();
            reply.ok();
        }
        [count] => node.acl.log.write(int(count)?.max(0) as usize, node.store.now(), reply),
        _ => return Err(Stop::subcommand_syntax(args)),
    }
    Ok(())
}

fn require_file(node: &Node) -> Outcome {
    if node.settings.aclfile.is_empty() {
        return fail(
            "ERR This instance is not configured to use an ACL file. Set aclfile, or keep users in the configuration file with ACL SETUSER and CONFIG REWRITE.",
        );
    }
    Ok(())
}

fn load(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    require_file(node)?;
    let users = read_file(&node.settings, defaults(node.table, &node.settings));
    let users =
        users.map_err(|error| Stop::error(format!("ERR {error}. The users are unchanged.")))?;
    node.acl.users.retain(|name, _| users.contains_key(name));
    users.into_values().for_each(|user| node.acl.put(user));
    enforce(node, Some(client));
    reply.ok();
    Ok(())
}

fn save(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    require_file(node)?;
    let (path, content) = (&node.settings.aclfile, node.acl.lines().join("\n") + "\n");
    let saved =
        slotwise_storage::replace(slotwise_host::disk::disk(), path.as_ref(), content.as_bytes());
    saved
        .map(|()| reply.ok())
        .map_err(|error| Stop::error(format!("ERR cannot write the aclfile {path}: {error}")))
}
