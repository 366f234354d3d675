//! The Lua state, and every place at which Lua calls Rust or Rust calls Lua.

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int, c_void};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::time::Instant;

use mlua_sys as ffi;
use slotwise_resp::{Protocol, Reply};

use crate::engine::{Function, Host};
use crate::library::JsonOptions;
use crate::stack::{Failure, Index, Native, Stack, Value};

const INSTRUCTIONS_BETWEEN_CHECKS: c_int = 100_000;
/// The collector runs as scripts allocate, so what one large script has left could stay for long.
/// Above this size it is also stepped now and then between scripts.
const LARGE_HEAP: usize = 1 << 20;
const CALLS_BETWEEN_STEPS: u64 = 50;

/// What Rust keeps for a state.
#[derive(Default)]
pub struct Context {
    used: Cell<usize>,
    /// Zero is none.
    pub limit: Cell<usize>,
    /// Whether Lua code is running, and so an allocation may fail.
    strict: Cell<bool>,
    host: Cell<Option<NonNull<dyn Host>>>,
    /// The error that ends the run, however often the script catches it.
    verdict: RefCell<Option<String>>,
    /// The chunk and line of the last error.
    pub failed_at: RefCell<Option<String>>,
    pub protocol: Cell<Protocol>,
    pub unreplicated: Cell<bool>,
    pub scratch: RefCell<Reply>,
    pub json: Cell<JsonOptions>,
    /// While a library loads: when it must be done, and what it has registered.
    pub loading: RefCell<Option<(Option<Instant>, Vec<Function>)>>,
    pub released: Rc<RefCell<Vec<c_int>>>,
}

impl Context {
    pub fn used(&self) -> usize {
        self.used.get()
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        self.limit.get() == 0 || self.used.get().saturating_add(bytes) <= self.limit.get()
    }

    pub fn with_host<T>(&self, act: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.host.take()?;
        // SAFETY: `State::call` lends the host for as long as it is set, and taking it out of its
        // cell keeps this reference the only one.
        let result = act(unsafe { host.as_mut() });
        self.host.set(Some(host));
        Some(result)
    }
}

pub struct State {
    lua: *mut ffi::lua_State,
    context: Rc<Context>,
    calls: u64,
}

impl State {
    /// The global table has Lua's base, table, string and math libraries, still unguarded.
    pub fn new() -> State {
        let context = Rc::new(Context::default());
        // SAFETY: the context outlives the state, and the allocator is lenient, so nothing can fail.
        unsafe {
            let lua = ffi::lua_newstate(allocate, Rc::as_ptr(&context).cast_mut().cast());
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcfunction(lua, open);
                ffi::lua_call(lua, 0, 0);
            }
            State { lua, context, calls: 0 }
        }
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: Lua is not running, so the allocator is lenient, and the state is borrowed.
        unsafe { Stack::new(self.lua, &self.context) }
    }

    /// Pushes the compiled function, or else the error.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        // The parser does not anchor its copy of the name, so this one does while it may collect.
        let anchor = self.stack().push(Value::String(name.to_bytes()));
        if source.starts_with(b"\x1b") {
            self.stack().pop();
            self.stack().push(Value::String(b"bytecode is not allowed"));
            return false;
        }
        self.context.strict.set(true);
        // SAFETY: loading is protected, and leaves one value above the anchor.
        let status = unsafe {
            let status =
                ffi::luaL_loadbuffer(self.lua, source.as_ptr().cast(), source.len(), name.as_ptr());
            ffi::lua_remove(self.lua, anchor);
            status
        };
        self.context.strict.set(false);
        status == 0
    }

    /// Calls the function at an index with all that is above it. Leaves its one result there, or
    /// else the error.
    pub fn call(&mut self, function: Index, host: Option<&mut dyn Host>) -> bool {
        self.calls += 1;
        let (arguments, context) = (self.stack().top() - function, &*self.context);
        assert!(function >= 1 && arguments >= 0);
        // SAFETY: only the lifetime changes, and the pointer is removed again below.
        context.host.set(host.map(|host| unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host))
        }));
        (*context.verdict.borrow_mut(), *context.failed_at.borrow_mut()) = (None, None);
        // SAFETY: the call is protected, and the indexes have been checked.
        let status = unsafe {
            ffi::lua_checkstack(self.lua, 1);
            ffi::lua_pushcfunction(self.lua, note_failure);
            ffi::lua_insert(self.lua, function);
            ffi::lua_sethook(
                self.lua,
                Some(check_in),
                ffi::LUA_MASKCOUNT,
                INSTRUCTIONS_BETWEEN_CHECKS,
            );
            context.strict.set(true);
            let status = ffi::lua_pcall(self.lua, arguments, 1, function);
            context.strict.set(false);
            ffi::lua_remove(self.lua, function);
            // Garbage must not use up the next script's memory.
            if status == ffi::LUA_ERRMEM || !context.has_room(context.used()) {
                ffi::lua_gc(self.lua, ffi::LUA_GCCOLLECT, 0);
            } else if context.used() > LARGE_HEAP && self.calls.is_multiple_of(CALLS_BETWEEN_STEPS)
            {
                ffi::lua_gc(self.lua, ffi::LUA_GCSTEP, CALLS_BETWEEN_STEPS as c_int);
            }
            status
        };
        context.host.set(None);
        status == 0
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: the state is ours, and the context is dropped after it.
        unsafe { ffi::lua_close(self.lua) }
    }
}

unsafe extern "C" fn allocate(
    context: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: the state was created with this context, which outlives it.
    let context = unsafe { &*context.cast::<Context>() };
    let layout = |size| Layout::from_size_align(size, 8).ok();
    let (Some(old_layout), Some(new_layout)) = (layout(old), layout(new)) else {
        return ptr::null_mut();
    };
    if new > old && context.strict.get() && !context.has_room(new - old) {
        return ptr::null_mut();
    }
    // SAFETY: Lua gives each block back with the size that it was last given.
    let result = unsafe {
        match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (true, _) => alloc::alloc(new_layout),
            (false, 0) => {
                alloc::dealloc(block.cast(), old_layout);
                ptr::null_mut()
            }
            (false, _) => alloc::realloc(block.cast(), old_layout, new),
        }
    };
    if result.is_null() && new > 0 {
        alloc::handle_alloc_error(new_layout);
    }
    context.used.set(context.used.get() + new - old);
    result.cast()
}

/// Runs Rust on behalf of Lua. On a failure it leaves the error on the stack and returns None.
///
/// # Safety
/// Lua must be calling, on this state.
unsafe fn enter(lua: *mut ffi::lua_State, native: Native) -> Option<c_int> {
    let mut context = ptr::null_mut();
    // SAFETY: the allocator's data is the context, and it is lenient until this returns.
    let mut stack = unsafe {
        ffi::lua_getallocf(lua, &raw mut context);
        Stack::new(lua, &*context.cast::<Context>()).with_room_of_a_call()
    };
    let strict = stack.context.strict.replace(false);
    let outcome = native(&mut stack).map_err(|failure| {
        stack.truncate(0);
        match failure {
            Failure::Reply(text) => {
                let table = stack.push(Value::Table);
                let _ = stack.set(table, "err", Value::String(text.as_bytes()));
            }
            // SAFETY: Lua is calling.
            Failure::Message(text) => match unsafe { position(lua) } {
                Some(place) => {
                    _ = stack.push(Value::String(
                        format!("{}: {text}", place.trim_start_matches('@')).as_bytes(),
                    ))
                }
                None => _ = stack.push(Value::String(text.as_bytes())),
            },
        }
    });
    stack.context.strict.set(strict);
    outcome.ok().map(|results| results as c_int)
}

/// The innermost line of the user's code, as in `@user_script:1`.
///
/// # Safety
/// The state must be alive.
unsafe fn position(lua: *mut ffi::lua_State) -> Option<String> {
    // SAFETY: the record is plain data that the two calls fill, and the source is a C string.
    unsafe {
        let mut frame: ffi::lua_Debug = std::mem::zeroed();
        for level in 0..32 {
            if ffi::lua_getstack(lua, level, &raw mut frame) == 0
                || ffi::lua_getinfo(lua, c"Sl".as_ptr(), &raw mut frame) == 0
            {
                break;
            }
            let source = CStr::from_ptr(frame.source).to_string_lossy();
            if source.starts_with("@user_") {
                return Some(format!("{source}:{}", frame.currentline));
            }
        }
    }
    None
}

pub unsafe extern "C-unwind" fn dispatch(lua: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_native` stored a `Native` in the upvalue. Nothing is owned here when the error jumps.
    unsafe {
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(
            lua,
            ffi::lua_upvalueindex(1),
        ));
        match enter(lua, native) {
            Some(results) => results,
            None => ffi::lua_error(lua),
        }
    }
}

unsafe extern "C-unwind" fn note_failure(lua: *mut ffi::lua_State) -> c_int {
    let mut context = ptr::null_mut();
    // SAFETY: Lua is calling, and the allocator's data is the context.
    unsafe {
        ffi::lua_getallocf(lua, &raw mut context);
        *(*context.cast::<Context>()).failed_at.borrow_mut() = position(lua);
    }
    1
}

unsafe extern "C-unwind" fn check_in(lua: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let mut context = ptr::null_mut();
    // SAFETY: Lua is calling, the allocator's data is the context, and nothing is owned here when
    // the error jumps. The script's frame is only touched when it is about to be unwound.
    unsafe {
        ffi::lua_getallocf(lua, &raw mut context);
        if must_stop(&*context.cast::<Context>()) {
            // From now on every instruction fails, so that no pcall can keep the script alive.
            ffi::lua_sethook(lua, Some(check_in), ffi::LUA_MASKCOUNT, 1);
            let context = &*context.cast::<Context>();
            let strict = context.strict.replace(false);
            push_verdict(Stack::new(lua, context));
            context.strict.set(strict);
            ffi::lua_error(lua);
        }
    }
}

fn must_stop(context: &Context) -> bool {
    if context.verdict.borrow().is_none() {
        let overdue = context.loading.borrow().as_ref().is_some_and(|(deadline, _)| {
            deadline.is_some_and(|deadline| Instant::now() > deadline)
        });
        let verdict = if overdue {
            Some("ERR FUNCTION LOAD timeout".into())
        } else {
            context.with_host(|host| host.check_in().err()).flatten()
        };
        *context.verdict.borrow_mut() = verdict;
    }
    context.verdict.borrow().is_some()
}

fn push_verdict(mut stack: Stack) {
    let (verdict, table) =
        (stack.context.verdict.borrow().clone().unwrap_or_default(), stack.push(Value::Table));
    let _ = stack.set(table, "err", Value::String(verdict.as_bytes()));
}
