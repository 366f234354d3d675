//! Runs a script or a function, and guards each command that it calls.

use slotwise_commands::arguments::{self, int};
use slotwise_commands::{Args, Flags, Outcome, Stop, fail};
use slotwise_host::Instant;
use slotwise_lua::{Compiled, Host, Invocation, ScriptFlags};
use slotwise_resp::Reply;
use slotwise_slot::Slot;
use tracing::{info, warn};

use super::call::run_nested;
use super::eviction;
use super::gate::{self, OUT_OF_MEMORY};
use crate::clients::{Handle, Role};
use crate::node::Node;
use crate::replication;
use crate::scripting::Running;
use crate::stats::monitor;
use crate::table::Command;

pub struct Request<'a> {
    args: Args<'a>,
    keys: Args<'a>,
    arguments: Args<'a>,
    is_function: bool,
    /// Whether it came as one of the commands that end in `_RO`.
    read_only: bool,
}

impl<'a> Request<'a> {
    pub fn parse(
        node: &mut Node,
        client: Handle,
        args: Args<'a>,
        is_function: bool,
    ) -> Outcome<Request<'a>> {
        let command = node.table.by_name(args[0]);
        // Monitors see a script before the commands that it calls.
        if let Some(command) = command.filter(|_| !node.clients.monitors.is_empty()) {
            monitor::feed(
                &node.scripting,
                &mut node.clients,
                &node.settings,
                client,
                command,
                args,
            );
        }
        let count = if is_function {
            arguments::int_or(args[2], "ERR Bad number of keys provided")?
        } else {
            int(args[2])?
        };
        let count = usize::try_from(count).or(fail("ERR Number of keys can't be negative"))?;
        let (keys, arguments) = args[3..]
            .split_at_checked(count)
            .ok_or(Stop::fixed("ERR Number of keys can't be greater than number of args"))?;
        Ok(Request {
            args,
            keys,
            arguments,
            is_function,
            read_only: command.is_some_and(|command| command.is(Flags::READONLY)),
        })
    }
}

/// The script is its name, its code, and its flags if it has declared any. `meanwhile` serves
/// the other clients once the script has run for too long.
pub fn run(
    node: &mut Node,
    client: Handle,
    request: Request,
    (name, code, flags): (&str, &Compiled, Option<ScriptFlags>),
    meanwhile: fn(&mut Node),
    reply: &mut Reply,
) -> Outcome {
    match flags {
        Some(flags) if flags.no_cluster && node.cluster.is_some() => {
            return fail("ERR Can not run script on cluster, 'no-cluster' flag is set.");
        }
        Some(flags) if !flags.no_writes && request.read_only => {
            return fail("ERR Can not execute a script with write flag using *_ro command.");
        }
        _ => {}
    }
    let Request { args, keys, arguments, is_function, .. } = request;
    let mut lua = node.scripting.take_engine(is_function);
    lua.set_memory_limit(node.settings.lua_memory_limit);
    let (database, from_primary) =
        (node.clients[client].database, node.clients[client].role == Role::Source);
    let lacks_memory = flags.is_none() && !eviction::make_room(node);
    node.scripting.running = Some(Running {
        is_function,
        started: Instant::now(),
        command: Vec::new(),
        time: None,
        from_primary,
        wrote: false,
        killed: false,
    });
    node.depth += 1;
    let read_only = request.read_only || flags.is_some_and(|flags| flags.no_writes);
    let (confined, slot) = (
        flags.is_some_and(|flags| !flags.allow_cross_slot_keys),
        keys.first().filter(|_| flags.is_some()).map(|key| Slot::of(key)),
    );
    let mut host = Caller {
        node,
        client,
        args,
        read_only,
        lacks_memory,
        confined,
        slot,
        meanwhile,
        last_error: None,
    };
    let outcome =
        lua.run(code, &Invocation { name, keys, arguments, is_function }, &mut host, reply);
    // A command's error that ends the script is one error, and has been counted.
    if let Some((error, counted)) = outcome.as_ref().err().zip(host.last_error)
        && error.as_bytes().starts_with(&counted)
    {
        node.stats.uncount_error(error);
    }
    node.depth -= 1;
    node.clients[client].database = database;
    node.scripting.return_engine(is_function, lua);
    if let Some(running) =
        node.scripting.running.take().filter(|running| !running.command.is_empty())
    {
        info!("The slow script has ended after {} ms", running.started.elapsed().as_millis());
    }
    outcome.map_err(Stop::error)
}

struct Caller<'a> {
    node: &'a mut Node,
    client: Handle,
    args: Args<'a>,
    read_only: bool,
    lacks_memory: bool,
    /// Whether all its keys must be in one slot, and which that is.
    confined: bool,
    slot: Option<Slot>,
    meanwhile: fn(&mut Node),
    last_error: Option<Vec<u8>>,
}

impl Caller<'_> {
    fn running(&mut self) -> &mut Running {
        self.node.scripting.running.as_mut().expect("a script is running")
    }

    fn check(&mut self, command: &'static Command, args: Args) -> Outcome {
        if !command.spec.accepts(args.len()) {
            return fail("ERR Wrong number of args calling command from script");
        }
        let debugs = |name: &str| name == "debug" || name.starts_with("client|");
        if command.is(Flags::NOSCRIPT)
            && !(self.node.scripting.may_debug && debugs(command.spec.name))
        {
            return fail("ERR This command is not allowed from script");
        }
        if !command.is(Flags::STALE)
            && replication::check_fresh(&self.node.replication, &self.node.settings).is_err()
        {
            return fail("ERR Can not execute the command on a stale replica");
        }
        if let Err(Stop::Error(denial)) =
            gate::authorize_in(self.node, self.client, command, args, "lua")
        {
            return fail(format!(
                "ERR ACL failure in script: {}",
                denial.trim_start_matches("NOPERM ")
            ));
        }
        if self.read_only && command.is(Flags::WRITE | Flags::MAY_REPLICATE) {
            return fail("ERR Write commands are not allowed from read-only scripts.");
        }
        // A script that has begun to write must be able to finish.
        if command.is(Flags::WRITE) && !self.running().wrote && !self.running().from_primary {
            gate::check_writable(
                &self.node.replication,
                &self.node.persistence.aof,
                &self.node.persistence.saver,
                &self.node.settings,
            )?;
            if self.lacks_memory && command.is(Flags::DENYOOM) {
                return Err(OUT_OF_MEMORY);
            }
        }
        if self.node.cluster.is_some() { self.check_slots(command, args) } else { Ok(()) }
    }

    fn check_slots(&mut self, command: &Command, args: Args) -> Outcome {
        if let Err(Stop::Error(redirection)) =
            gate::route(self.node, self.client, command, args, None)
        {
            return fail(match redirection.split(' ').next() {
                Some("CROSSSLOT") => {
                    "ERR Command in script attempted to access keys that do not hash to the same slot"
                }
                Some("CLUSTERDOWN") => {
                    "ERR Script attempted to execute a command while the cluster is down"
                }
                _ => "ERR Script attempted to access a non local key in a cluster node",
            });
        }
        let mut strays = false;
        if self.confined {
            command.spec.for_each_key(args, |key, _| {
                strays |= *self.slot.get_or_insert(Slot::of(key)) != Slot::of(key)
            });
        }
        if strays {
            fail("ERR Script attempted to access keys that do not hash to the same slot")
        } else {
            Ok(())
        }
    }
}

impl Host for Caller<'_> {
    fn call(&mut self, args: &[&[u8]], replicated: bool, reply: &mut Reply) {
        let command = self.node.table.find(args).ok();
        match command
            .ok_or(Stop::fixed("ERR Unknown command called from script"))
            .and_then(|command| self.check(command, args).map(|()| command))
        {
            Ok(command) => {
                self.running().wrote |= command.is(Flags::WRITE);
                let recording = self.node.store.journal.recording;
                self.node.store.journal.recording &= replicated;
                run_nested(self.node, self.client, command, args, reply);
                self.node.store.journal.recording = recording;
            }
            Err(Stop::Error(refusal)) => {
                self.node.stats.rejected(command, &refusal);
                reply.error(&*refusal);
            }
            Err(Stop::Block(_)) => unreachable!("a check does not block"),
        }
        self.last_error =
            reply.bytes().strip_prefix(b"-").map(|error| error.trim_ascii_end().to_vec());
    }

    fn is_allowed(&mut self, args: &[&[u8]]) -> Result<bool, String> {
        let command = self
            .node
            .table
            .find(args)
            .or(Err("ERR Invalid command passed to server.acl_check_cmd()"))?;
        if !command.spec.accepts(args.len()) {
            return Err("ERR Wrong number of args for server.acl_check_cmd()".into());
        }
        Ok(self.node.clients[self.client].user.borrow().check(command, args).is_ok())
    }

    fn check_in(&mut self) -> Result<(), String> {
        self.node.cluster.iter().for_each(|cluster| cluster.bus.beat());
        let (threshold, args) = (self.node.settings.busy_reply_threshold, self.args);
        let running = self.running();
        if (1..=running.started.elapsed().as_millis() as u64).contains(&threshold) {
            if running.command.is_empty() {
                warn!(
                    "A script has run for {threshold} ms. Other clients get BUSY until it ends or is killed"
                );
                running.command = args.iter().map(|argument| argument.to_vec()).collect();
            }
            self.node.health.report(Some("busy running a script"));
            (self.meanwhile)(self.node);
        }
        if self.running().killed {
            Err("ERR Script killed by user with SCRIPT KILL...".into())
        } else {
            Ok(())
        }
    }
}
