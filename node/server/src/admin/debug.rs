//! The DEBUG command, as far as test suites need it.

use std::time::Duration;

use slotwise_commands::arguments::{self, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, Store, codec, fail};
use slotwise_host::thread;
use slotwise_keyspace::Entry;
use slotwise_resp::{Reply, glob};
use tracing::warn;

use super::digest::{digest, digest_all};
use crate::clients::Handle;
use crate::drivers::defer;
use crate::drivers::load::{self, Reload};
use crate::execution::gate;
use crate::node::Node;
use crate::system::{self, random_hex};

const HELP: &[&str] = &[
    "CHANGE-REPL-ID",
    "    Start a new replication history.",
    "DIGEST",
    "    Return a hash of all the data. DIGEST-VALUE <key> ... returns one for each value.",
    "ERROR <text>",
    "    Return an error.",
    "LOADAOF",
    "    Replace the data with what the AOF holds.",
    "LOG <text>",
    "    Write to the log.",
    "OBJECT <key>",
    "    Describe a value.",
    "POPULATE <count> [<prefix> [<size>]]",
    "    Create strings, without replicating them.",
    "PROTOCOL <type>",
    "    Return a sample of a type of reply.",
    "RELOAD [NOSAVE]",
    "    Save a snapshot and load it again.",
    "SET-ACTIVE-EXPIRE <0|1>",
    "    Stop or resume the search for expired keys.",
    "SET-DISABLE-DENY-SCRIPTS <0|1>",
    "    Forbid or allow DEBUG and CLIENT in scripts.",
    "SLEEP <seconds>",
    "    Hold the data thread.",
    "STRINGMATCH-LEN",
    "    Try the glob matcher on random input.",
];

/// They tune structures that this server does not have, so there is nothing for them to change.
const FOREIGN: &[&str] =
    &["quicklist-packed-threshold", "replybuffer", "dict-resizing", "pause-cron", "jmap"];

pub fn debug(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if !gate::permits(node.settings.enable_debug_command, &node.clients[client]) {
        return fail(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
        );
    }
    let (subcommand, shared) = (text(args[1]).to_lowercase(), node.shared);
    match (&*subcommand, &args[2..]) {
        ("help", []) => reply.help("DEBUG", HELP),
        ("error", [message]) => reply.error(message),
        ("protocol", [kind]) => sample(kind, reply)?,
        ("digest", []) => reply.simple(digest_all(&node.store.keyspace)),
        ("digest-value", keys) => {
            reply.array(keys.len());
            keys.iter().for_each(|key| {
                reply.simple(system::hex(&node.store.peek(key).map(digest).unwrap_or_default()))
            });
        }
        ("object", [key, ..]) => {
            // This shows a key that has expired but is still stored.
            let entry = node.store.database().get(node.store.keyspace.layout().key(key));
            let entry = entry.ok_or(Stop::NO_SUCH_KEY)?;
            let length = codec::dump(entry, true).map_or(0, |payload| payload.len() - 11);
            reply.simple(format!(
                "Value at:0x0 refcount:1 encoding:{} serializedlength:{length}",
                slotwise_commands::encoding(entry)
            ));
        }
        ("reload" | "loadaof", _) if node.depth > 0 => {
            return fail("ERR the data cannot be reloaded inside a transaction");
        }
        ("reload", options) if options.iter().all(|option| &*keyword(option) == "nosave") => {
            let saves = options.is_empty();
            defer(
                node.shared,
                &mut node.clients,
                client,
                load::reload(shared, Reload::Snapshot { saves }),
            );
        }
        ("loadaof", []) => {
            defer(node.shared, &mut node.clients, client, load::reload(shared, Reload::Aof))
        }
        (name, rest) => act(node, name, rest)
            .ok_or_else(|| Stop::subcommand_syntax(args))?
            .map(|()| reply.ok())?,
    }
    Ok(())
}

/// The subcommands that only answer OK.
fn act(node: &mut Node, name: &str, args: Args) -> Option<Outcome> {
    match (name, args) {
        ("sleep", [seconds]) => {
            return Some(arguments::double(seconds).map(|seconds| {
                thread::sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default())
            }));
        }
        ("populate", [count, rest @ ..]) => return Some(populate(&mut node.store, count, rest)),
        ("set-active-expire", [on]) => node.memory.expiry_suspended = *on == b"0",
        ("set-disable-deny-scripts", [on]) => node.scripting.may_debug = *on != b"0",
        ("change-repl-id", []) => node.history.start_anew(random_hex(40)),
        ("log", [message]) => warn!("DEBUG LOG: {}", text(message)),
        ("stringmatch-len", []) => {
            let noise = || {
                std::iter::repeat_with(|| fastrand::u8(..128))
                    .take(fastrand::usize(..32))
                    .collect::<Vec<_>>()
            };
            (0..100_000).for_each(|_| _ = glob::matches(&noise(), &noise()));
        }
        _ if FOREIGN.contains(&name) => {}
        _ => return None,
    }
    Some(Ok(()))
}

fn populate(store: &mut Store, count: &[u8], rest: Args) -> Outcome {
    let size = rest
        .get(1)
        .map(|size| arguments::int_in(size, 0..=store.max_bulk_length() as i64))
        .transpose()?;
    for number in 0..arguments::count(count)? {
        let key =
            [rest.first().copied().unwrap_or(b"key"), format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(size.map_or(value.len(), |size| size as usize), 0);
        if store.peek(&key).is_none() {
            store.put(&key, Entry::string(&key, &value, None));
        }
    }
    Ok(())
}

fn sample(kind: &[u8], reply: &mut Reply) -> Outcome {
    match &*keyword(kind) {
        "string" => reply.bulk("Hello World"),
        "integer" => reply.int(12345),
        "double" => reply.double_text("3.141"),
        "bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        "null" => reply.null(),
        "verbatim" => reply.text("This is a verbatim\nstring"),
        word @ ("true" | "false") => reply.boolean(word == "true"),
        word @ ("array" | "set") => {
            (if word == "set" { Reply::set } else { Reply::array })(reply, 3);
            (0..3).for_each(|number| reply.int(number));
        }
        "attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").int(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "map" => {
            reply.map(3);
            for number in 0..3 {
                reply.int(number);
                reply.boolean(number == 1);
            }
        }
        _ => {
            return fail(
                "ERR Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|attrib|verbatim|true|false",
            );
        }
    }
    Ok(())
}
