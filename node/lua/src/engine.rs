//! Compiles scripts and libraries, and runs them against a host.

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;
use std::time::{Duration, Instant};

use slotwise_resp::{Protocol, Reply};

use crate::stack::{Failure, Index, Outcome, Stack, Value};
use crate::state::State;
use crate::{ScriptFlags, library, reply};

/// The server, as a script sees it.
pub trait Host {
    /// Runs a command and writes its reply, which may be an error.
    fn call(&mut self, command: &[&[u8]], replicated: bool, reply: &mut Reply);
    fn is_allowed(&mut self, command: &[&[u8]]) -> Result<bool, String>;
    /// Called often during a long run. An error ends the script.
    fn check_in(&mut self) -> Result<(), String>;
}

/// A function inside an engine, which only that engine can run.
pub struct Compiled {
    reference: c_int,
    released: Rc<RefCell<Vec<c_int>>>,
}

impl Compiled {
    pub(crate) fn take(stack: &mut Stack) -> Compiled {
        Compiled { reference: stack.keep(), released: Rc::clone(&stack.context.released) }
    }
}

impl Drop for Compiled {
    fn drop(&mut self) {
        self.released.borrow_mut().push(self.reference);
    }
}

/// What a library registers.
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub code: Compiled,
}

pub struct Invocation<'a> {
    /// The script's hash or the function's name, for errors.
    pub name: &'a str,
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// A function is passed its keys and arguments. A script finds them in KEYS and ARGV.
    pub is_function: bool,
}

pub struct Engine {
    state: State,
    globals: c_int,
    switch: c_int,
}

impl Default for Engine {
    fn default() -> Engine {
        let mut state = State::new();
        let built = state.compile(include_bytes!("sandbox.lua"), c"=sandbox")
            && library::push_all(&mut state.stack()).is_ok()
            && state.call(1, None);
        let mut stack = state.stack();
        assert!(built, "{}", error_text(&mut stack, 1).0);
        let [globals, switch] = ["globals", "switch"].map(|name| {
            stack.fetch(1, Value::String(name.as_bytes()));
            stack.keep()
        });
        Engine { state, globals, switch }
    }
}

/// The text of the error at an index, and whether it came with a code.
fn error_text(stack: &mut Stack, index: Index) -> (String, bool) {
    let text = |stack: &mut Stack, index| {
        library::text(stack.get(index)).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    };
    match stack.get(index) {
        Value::Table => (
            stack.with(index, Value::String(b"err"), text).unwrap_or("ERR unknown error".into()),
            true,
        ),
        Value::Nil => ("nil".into(), false),
        _ => (text(stack, index).unwrap_or("unknown error".into()), false),
    }
}

impl Engine {
    pub fn memory(&self) -> usize {
        self.state.context().used()
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.state.context().limit.set(bytes);
    }

    fn clear(&mut self) -> Stack<'_> {
        let mut stack = self.state.stack();
        stack.truncate(0);
        stack.context.released.take().into_iter().for_each(|reference| stack.release(reference));
        stack
    }

    pub fn compile_script(&mut self, body: &[u8]) -> Result<Compiled, String> {
        self.clear();
        if !self.state.compile(body, c"@user_script") {
            return Err(format!(
                "ERR Error compiling script (new function): {}",
                error_text(&mut self.state.stack(), 1).0
            ));
        }
        Ok(Compiled::take(&mut self.state.stack()))
    }

    /// Runs a library's body, and returns the functions that it registers.
    pub fn load_library(
        &mut self,
        body: &[u8],
        timeout: Option<Duration>,
    ) -> Result<Vec<Function>, String> {
        self.clear();
        if !self.state.compile(body, c"@user_function") {
            return Err(format!(
                "ERR Error compiling function: {}",
                error_text(&mut self.state.stack(), 1).0
            ));
        }
        self.switch_globals(true);
        *self.state.context().loading.borrow_mut() =
            Some((timeout.map(|timeout| Instant::now() + timeout), Vec::new()));
        let loaded = self.state.call(1, None);
        let functions =
            self.state.context().loading.take().map(|(_, functions)| functions).unwrap_or_default();
        self.switch_globals(false);
        if loaded {
            return Ok(functions);
        }
        let (text, has_code) = error_text(&mut self.state.stack(), 1);
        Err(format!(
            "ERR Error registering functions: {}{text}",
            if has_code { "" } else { "ERR " }
        ))
    }

    fn switch_globals(&mut self, loading: bool) {
        let stack = self.state.stack();
        let (function, limit) = (stack.push_kept(self.switch), stack.context.limit.replace(0));
        stack.push(Value::Boolean(loading));
        self.state.call(function, None);
        self.state.stack().pop();
        self.state.context().limit.set(limit);
    }

    /// Writes the script's result, or returns the error that it gave or ended with.
    pub fn run(
        &mut self,
        code: &Compiled,
        invocation: &Invocation,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Result<(), String> {
        let globals = self.globals;
        let mut stack = self.clear();
        assert!(
            Rc::ptr_eq(&code.released, &stack.context.released),
            "the code belongs to this engine"
        );
        stack.context.protocol.set(Protocol::Resp2);
        stack.context.unreplicated.set(false);
        stack.push_kept(code.reference);
        let plain = |(Failure::Message(text) | Failure::Reply(text))| format!("ERR {text}");
        push_inputs(&mut stack, invocation, globals).map_err(plain)?;
        if self.state.call(1, Some(host)) {
            let mut stack = self.state.stack();
            return reply::error_in(&mut stack, 1)
                .map_or_else(|| reply::write(&mut stack, 1, out).map_err(plain), Err);
        }
        let (text, has_code) = error_text(&mut self.state.stack(), 1);
        let code = if has_code { "" } else { "ERR " };
        let Some(place) = self.state.context().failed_at.take() else {
            return Err(format!("{code}{text}"));
        };
        // An error from inside one of the sandbox's guards belongs to the line that called it.
        let text = match text.strip_prefix("sandbox:").and_then(|rest| rest.split_once(':')) {
            Some((_, message)) => format!("{}:{message}", &place[1..]),
            None => text,
        };
        Err(format!("{code}{text} script: {}, on {place}.", invocation.name))
    }
}

fn push_inputs(stack: &mut Stack, invocation: &Invocation, globals: c_int) -> Outcome {
    let globals = (!invocation.is_function).then(|| stack.push_kept(globals));
    for (name, words) in [("KEYS", invocation.keys), ("ARGV", invocation.arguments)] {
        if globals.is_some() {
            stack.push(Value::String(name.as_bytes()));
        }
        stack.list(words.len(), |stack, position| {
            stack.give(Value::String(words[position])).map(drop)
        })?;
        globals.map(|globals| stack.store(globals)).transpose()?;
    }
    globals.into_iter().for_each(|_| stack.pop());
    Ok(())
}
