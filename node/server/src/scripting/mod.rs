//! Scripts and functions. Each kind has a Lua engine of its own, made when first needed.

mod eval;
mod function;
mod run;

use slotwise_lua::{Engine, ScriptFlags};
use slotwise_settings::Settings;

use crate::admin::Fields;
use crate::execution::Command;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("eval", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Runs a Lua script.", eval::eval),
    Row("evalsha", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Runs a cached script.", eval::evalsha),
    Row("eval_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Runs a Lua script that only reads.", eval::eval),
    Row("evalsha_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Runs a cached script that only reads.", eval::evalsha),
    Row("script|load", 3, "noscript stale @scripting !request_policy:all_nodes !response_policy:all_succeeded", "", "Caches a script.", eval::load),
    Row("script|exists", -3, "noscript @scripting !request_policy:all_shards !response_policy:agg_logical_and", "", "Tells which scripts are cached.", eval::exists),
    Row("script|show", 3, "noscript @scripting", "", "Returns the text of a cached script.", eval::show),
    Row("script|flush", -2, "noscript @scripting !request_policy:all_nodes !response_policy:all_succeeded", "", "Empties the cache of scripts.", eval::flush),
    Row("script|kill", 2, "noscript allow_busy @scripting !request_policy:all_shards !response_policy:one_succeeded", "", "Stops a script that has not written.", |node, _, _, reply| run::kill(node, reply, false)),
    Row("script|debug", 3, "noscript @scripting", "", "Refused: there is no Lua debugger.", eval::debug),
    Row("fcall", -3, "noscript stale skip_monitor no_mandatory_keys may_replicate @scripting", "#2 RW access update", "Calls a function.", function::fcall),
    Row("fcall_ro", -3, "readonly noscript stale skip_monitor no_mandatory_keys @scripting", "#2 RO access", "Calls a function that only reads.", function::fcall),
    Row("function|load", -3, "write denyoom noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Adds a library of functions.", function::load),
    Row("function|delete", 3, "write noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes a library.", function::delete),
    Row("function|flush", -2, "write noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every library.", function::flush),
    Row("function|list", -2, "noscript @scripting !nondeterministic_output_order", "", "Describes the libraries.", function::list),
    Row("function|dump", 2, "noscript @scripting", "", "Serialises the libraries.", function::dump),
    Row("function|restore", -3, "write denyoom noscript @scripting !request_policy:all_shards !response_policy:all_succeeded", "", "Adds serialised libraries.", function::restore),
    Row("function|stats", 2, "noscript allow_busy @scripting !nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Describes the running function.", function::stats),
    Row("function|kill", 2, "noscript allow_busy @scripting !request_policy:all_shards !response_policy:one_succeeded", "", "Stops a function that has not written.", |node, _, _, reply| run::kill(node, reply, true)),
];

#[derive(Default)]
pub struct Scripting {
    scripts: eval::Scripts,
    libraries: function::Libraries,
    running: Option<run::Running>,
    /// Whether scripts may call DEBUG and CLIENT, for the sake of test suites.
    pub may_debug: bool,
}

/// Holds an engine, except while that runs.
#[derive(Default)]
struct Lazy(Option<Box<Engine>>);

impl Lazy {
    fn get(&mut self, settings: &Settings) -> &mut Engine {
        let engine = self.0.get_or_insert_default();
        engine.set_memory_limit(settings.lua_memory_limit);
        engine
    }

    fn memory(&self) -> usize {
        self.0.as_ref().map_or(0, |engine| engine.memory())
    }
}

impl Scripting {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// For a script, time stands still at its first look.
    pub fn hold_time(&mut self, now: Duration) -> Duration {
        self.running.as_mut().map_or(now, |running| *running.time.get_or_insert(now))
    }

    pub fn memory(&self) -> usize {
        self.scripts.engine.memory() + self.libraries.engine.memory()
    }

    pub fn report(&self, fields: &mut Fields) {
        let (libraries, functions) = self.libraries.counts();
        fields
            .add("number_of_cached_scripts", self.scripts.count())
            .add("number_of_functions", functions)
            .add("number_of_libraries", libraries);
    }

    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        self.libraries.sources().map(<[u8]>::to_vec).collect()
    }

    pub fn replace_libraries(
        &mut self,
        sources: &[Vec<u8>],
        settings: &Settings,
    ) -> Result<(), String> {
        self.libraries = function::Libraries::of(sources, settings)?;
        Ok(())
    }
}

pub fn busy(node: &Node) -> Stop {
    let kind = if node.scripting.running.as_ref().is_some_and(|running| running.is_function) {
        "FUNCTION"
    } else {
        "SCRIPT"
    };
    Stop::error(format!(
        "BUSY Redis is busy running a script. You can only call {kind} KILL or SHUTDOWN NOSAVE."
    ))
}

/// A command's flags, as changed by what its script declares.
pub fn flags(node: &Node, command: &Command, args: Args) -> Flags {
    let declared = match command.spec.name {
        "eval" | "eval_ro" => {
            slotwise_lua::Header::of_script(args[1]).ok().and_then(|(flags, _)| flags)
        }
        "evalsha" | "evalsha_ro" => node.scripting.scripts.flags(args[1]),
        _ => node.scripting.libraries.flags(args[1]),
    };
    let Some(ScriptFlags { no_writes, allow_oom, allow_stale, .. }) = declared else {
        return command.spec.flags;
    };
    let mut flags = command.spec.flags - Flags::MAY_REPLICATE;
    flags.set(Flags::WRITE, !no_writes);
    flags.set(Flags::DENYOOM, !no_writes && !allow_oom);
    flags.set(Flags::STALE, allow_stale);
    flags
}

/// Takes SYNC or ASYNC, which make no difference here.
fn check_flush_mode(args: Args, command: &str) -> Outcome {
    match args[2..] {
        [] => Ok(()),
        [mode] if matches!(&*keyword(mode), "sync" | "async") => Ok(()),
        [_] => fail(format!("ERR {command} SYNC|ASYNC option")),
        _ => Err(Stop::subcommand_syntax(args)),
    }
}
