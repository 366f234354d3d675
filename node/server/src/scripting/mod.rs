//! Scripts and functions. Each kind has a Lua engine of its own, made when first needed.

pub mod cache;
pub mod function;

use std::rc::Rc;
use std::time::Duration;

use slotwise_commands::arguments::keyword;
use slotwise_commands::{Args, Flags, Outcome, Stop, fail};
use slotwise_host::Instant;
use slotwise_lua::{Engine, Function, ScriptFlags};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use self::cache::Scripts;
use self::function::Libraries;
use crate::fields::Fields;
use crate::table::Command;

#[derive(Default)]
pub struct Scripting {
    pub scripts: Scripts,
    libraries: Libraries,
    pub running: Option<Running>,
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
        self.libraries = Libraries::of(sources, settings)?;
        Ok(())
    }

    fn engine(&mut self, is_function: bool) -> &mut Lazy {
        if is_function { &mut self.libraries.engine } else { &mut self.scripts.engine }
    }

    /// A script may call back into this part, so its engine leaves for as long as it runs.
    pub fn take_engine(&mut self, is_function: bool) -> Box<Engine> {
        self.engine(is_function).0.take().expect("compiled code has its engine")
    }

    pub fn return_engine(&mut self, is_function: bool, engine: Box<Engine>) {
        self.engine(is_function).0 = Some(engine);
    }

    pub fn function(&self, name: &[u8]) -> Outcome<Rc<Function>> {
        let found = self.libraries.find(name).ok_or(Stop::fixed("ERR Function not found"))?;
        Ok(Rc::clone(&found.1))
    }
}

pub fn busy(scripting: &Scripting) -> Stop {
    let kind = if scripting.running.as_ref().is_some_and(|running| running.is_function) {
        "FUNCTION"
    } else {
        "SCRIPT"
    };
    Stop::error(format!(
        "BUSY Redis is busy running a script. You can only call {kind} KILL or SHUTDOWN NOSAVE."
    ))
}

/// A command's flags, as changed by what its script declares.
pub fn flags(scripting: &Scripting, command: &Command, args: Args) -> Flags {
    let declared = match command.spec.name {
        "eval" | "eval_ro" => {
            slotwise_lua::Header::of_script(args[1]).ok().and_then(|(flags, _)| flags)
        }
        "evalsha" | "evalsha_ro" => scripting.scripts.flags(args[1]),
        _ => scripting.libraries.flags(args[1]),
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

pub struct Running {
    pub is_function: bool,
    pub started: Instant,
    /// Filled in once the run is long enough for others to ask.
    pub command: Vec<Vec<u8>>,
    /// What TIME has told it.
    pub time: Option<Duration>,
    pub from_primary: bool,
    pub wrote: bool,
    pub killed: bool,
}

pub fn kill(scripting: &mut Scripting, reply: &mut Reply, function: bool) -> Outcome {
    match &mut scripting.running {
        None => fail("NOTBUSY No scripts in execution right now."),
        Some(running) if running.from_primary => fail(
            "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
        ),
        Some(running) if running.wrote => fail(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ),
        Some(running) if running.is_function != function => Err(busy(scripting)),
        Some(running) => {
            running.killed = true;
            reply.ok();
            Ok(())
        }
    }
}

#[inline]
pub fn flags_of(scripting: &Scripting, command: &Command, args: Args) -> Flags {
    if command.is(Flags::NO_MANDATORY_KEYS) {
        flags(scripting, command, args)
    } else {
        command.spec.flags
    }
}
