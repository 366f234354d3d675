//! A safe view of a Lua stack, made only of calls that cannot raise a Lua error.
//!
//! A string is borrowed from the stack, and whatever removes a value needs the stack mutably, so
//! the collector cannot free a string that is in use.

use std::ffi::c_int;

use mlua_sys as ffi;

use crate::state::Context;

/// Counted from 1 at the bottom.
pub type Index = c_int;

/// Lua raises an error for a table far larger than this.
const MAX_TABLE: usize = 1 << 25;
/// A longer list grows as it is filled, so that the memory limit is checked on the way.
const MAX_PRESIZED: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// `cjson.null`.
    Null,
    Other,
}

pub enum Failure {
    /// Raised as a string, after the place in the script.
    Message(String),
    /// Raised as `{err = text}`, where the text starts with its code.
    Reply(String),
}

impl<T: Into<String>> From<T> for Failure {
    fn from(message: T) -> Failure {
        Failure::Message(message.into())
    }
}

pub type Outcome<T = ()> = Result<T, Failure>;

/// A function that scripts can call. It returns how many results it has pushed.
pub type Native = fn(&mut Stack) -> Outcome<usize>;

pub struct Stack<'a> {
    state: *mut ffi::lua_State,
    pub context: &'a Context,
    /// Up to here there is room without asking.
    spare: Index,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// The state must be alive, its allocator must be lenient for as long as the stack is used, and
    /// nothing else may change its stack meanwhile.
    pub unsafe fn new(state: *mut ffi::lua_State, context: &'a Context) -> Stack<'a> {
        Stack { state, context, spare: 0 }
    }

    /// # Safety
    /// Lua must have just called the C function that uses the stack, which gives it some room.
    pub unsafe fn with_room_of_a_call(self) -> Stack<'a> {
        Stack { spare: self.top() + ffi::LUA_MINSTACK, ..self }
    }

    pub fn top(&self) -> Index {
        // SAFETY: the state is alive.
        unsafe { ffi::lua_gettop(self.state) }
    }

    /// Drops everything above an index.
    pub fn truncate(&mut self, top: Index) {
        assert!((0..=self.top()).contains(&top));
        // SAFETY: the stack only shrinks.
        unsafe { ffi::lua_settop(self.state, top) }
    }

    pub fn pop(&mut self) {
        self.truncate(self.top() - 1);
    }

    /// Whoever pushes without bound calls this at each step, with the bytes that it holds itself.
    pub fn reserve(&self, own_bytes: usize) -> Outcome {
        // SAFETY: growing the stack only allocates.
        if unsafe { ffi::lua_checkstack(self.state, 8) } == 0 {
            return Err("reached lua stack limit".into());
        }
        if self.context.has_room(own_bytes) { Ok(()) } else { Err("not enough memory".into()) }
    }

    /// Makes sure of one more place, and returns its index.
    fn next_place(&self) -> Index {
        // SAFETY: as in `reserve`.
        let grows = || unsafe { ffi::lua_checkstack(self.state, 1) } != 0;
        assert!(self.top() < self.spare || grows(), "a push follows a reservation");
        self.top() + 1
    }

    pub fn get(&self, index: Index) -> Value<'_> {
        if !(1..=self.top()).contains(&index) {
            return Value::Nil;
        }
        // SAFETY: the index is valid, and each value is read as its own type, so none is converted.
        unsafe {
            match ffi::lua_type(self.state, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.state, index)),
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TLIGHTUSERDATA => Value::Null,
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(self.state, index, &raw mut length);
                    Value::String(std::slice::from_raw_parts(start.cast(), length))
                }
                _ => Value::Other,
            }
        }
    }

    /// A table is pushed new and empty, and anything that is not plain data as nil.
    pub fn push(&self, value: Value) -> Index {
        let index = self.next_place();
        // SAFETY: there is a place for it.
        unsafe {
            match value {
                Value::Boolean(value) => ffi::lua_pushboolean(self.state, value.into()),
                Value::Number(value) => ffi::lua_pushnumber(self.state, value),
                Value::String(bytes) => {
                    _ = ffi::lua_pushlstring(self.state, bytes.as_ptr().cast(), bytes.len())
                }
                Value::Table => ffi::lua_createtable(self.state, 0, 0),
                Value::Null => ffi::lua_pushlightuserdata(self.state, std::ptr::null_mut()),
                Value::Nil | Value::Function | Value::Other => ffi::lua_pushnil(self.state),
            }
        }
        index
    }

    /// Pushes a function's one result.
    pub fn give(&self, value: Value) -> Outcome<usize> {
        self.push(value);
        Ok(1)
    }

    pub fn push_native(&self, native: Native) {
        self.next_place();
        // SAFETY: there is a place for it, and `dispatch` reads the upvalue back as a `Native`.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut _);
            ffi::lua_pushcclosure(self.state, crate::state::dispatch, 1);
        }
    }

    /// Takes the top value into the registry.
    pub fn keep(&mut self) -> c_int {
        self.next_place();
        assert!(self.top() > 0);
        // SAFETY: there is a value to take, and a place for the call's own use.
        unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) }
    }

    pub fn push_kept(&self, reference: c_int) -> Index {
        let index = self.next_place();
        // SAFETY: the registry is a table, and there is a place.
        unsafe { ffi::lua_rawgeti(self.state, ffi::LUA_REGISTRYINDEX, reference.into()) };
        index
    }

    pub fn release(&self, reference: c_int) {
        self.next_place();
        // SAFETY: as in `push_kept`.
        unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, reference) }
    }

    pub fn push_copy(&self, index: Index) {
        assert!((1..self.next_place()).contains(&index));
        // SAFETY: the index is valid, and there is a place.
        unsafe { ffi::lua_pushvalue(self.state, index) }
    }

    fn expect_table(&self, table: Index) {
        assert!(self.get(table) == Value::Table);
    }

    /// Pushes `table[key]`, without metamethods.
    pub fn fetch(&self, table: Index, key: Value) -> Index {
        self.expect_table(table);
        let index = self.push(key);
        // SAFETY: it is a table. The key, which nobody has borrowed yet, is replaced by the value.
        unsafe { ffi::lua_rawget(self.state, table) };
        index
    }

    /// Pops a value and its key into a table, without metamethods.
    pub fn store(&mut self, table: Index) -> Outcome {
        self.expect_table(table);
        assert!(self.top() >= table + 2);
        match self.get(self.top() - 1) {
            Value::Nil => return Err("table index is nil".into()),
            Value::Number(key) if key.is_nan() => return Err("table index is NaN".into()),
            _ => {}
        }
        // SAFETY: it is a table, and the key is one that Lua accepts.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    /// Pushes a table of `count` entries, for each of which `entry` pushes a key and a value.
    pub fn table(
        &mut self,
        count: usize,
        mut entry: impl FnMut(&mut Self, usize) -> Outcome,
    ) -> Outcome<Index> {
        self.reserve(0)?;
        let table = self.push(Value::Table);
        for position in 0..count {
            self.admit(position)?;
            entry(self, position)?;
            self.store(table)?;
        }
        Ok(table)
    }

    /// Checks that a table with this many entries may have another.
    pub fn admit(&self, entries: usize) -> Outcome {
        if entries < MAX_TABLE { self.reserve(0) } else { Err("table overflow".into()) }
    }

    /// Pushes a list of `count` values, each of which `item` pushes.
    pub fn list(
        &mut self,
        count: usize,
        mut item: impl FnMut(&mut Self, usize) -> Outcome,
    ) -> Outcome {
        self.reserve(0)?;
        let table = self.next_place();
        // SAFETY: there is a place for it, and its size is one that Lua accepts.
        unsafe { ffi::lua_createtable(self.state, count.min(MAX_PRESIZED) as c_int, 0) };
        for position in 0..count {
            self.admit(position)?;
            item(self, position)?;
            self.expect_table(table);
            assert!(self.top() == table + 1);
            // SAFETY: it is a table, and the value is on top.
            unsafe { ffi::lua_rawseti(self.state, table, position as ffi::lua_Integer + 1) };
        }
        Ok(())
    }

    /// Pushes `{name = value}`, where `value` pushes the value.
    pub fn record(
        &mut self,
        name: &str,
        mut value: impl FnMut(&mut Self) -> Outcome,
    ) -> Outcome<Index> {
        self.table(1, |stack, _| {
            stack.push(Value::String(name.as_bytes()));
            value(stack)
        })
    }

    pub fn set(&mut self, table: Index, name: &str, value: Value) -> Outcome {
        self.push(Value::String(name.as_bytes()));
        self.push(value);
        self.store(table)
    }

    /// Visits each key and value of a table, which `visit` must leave as it is.
    pub fn each(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self, Index, Index) -> Outcome,
    ) -> Outcome {
        self.expect_table(table);
        self.reserve(0)?;
        let key = self.push(Value::Nil);
        // SAFETY: it is a table, there is room, and the key on top is nil or the one last given.
        while unsafe { ffi::lua_next(self.state, table) } != 0 {
            visit(self, key, key + 1)?;
            self.truncate(key);
        }
        Ok(())
    }

    /// Looks at `table[key]` for a moment.
    pub fn with<T>(
        &mut self,
        table: Index,
        key: Value,
        look: impl FnOnce(&mut Self, Index) -> T,
    ) -> T {
        let index = self.fetch(table, key);
        let seen = look(self, index);
        self.truncate(index - 1);
        seen
    }
}
