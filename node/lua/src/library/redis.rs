//! `redis`: calling commands, and registering functions.

use std::borrow::Cow;

use slotwise_resp::number::format_double;
use slotwise_resp::{self as resp, Protocol};

use super::text;
use crate::engine::{Compiled, Function};
use crate::stack::{Failure, Index, Native, Outcome, Stack, Value};
use crate::{ScriptFlags, reply};

pub const ANY_TIME: &[(&str, Native)] = &[("log", log)];
pub const LOADING: &[(&str, Native)] = &[("register_function", register)];
pub const RUNNING: &[(&str, Native)] = &[
    ("call", call),
    ("pcall", pcall),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("sha1hex", sha1hex),
    ("acl_check_cmd", acl_check_cmd),
    ("status_reply", |stack| wrap(stack, "ok")),
    ("error_reply", |stack| wrap(stack, "err")),
    // Scripts are always replicated as their effects, and there is no debugger.
    ("replicate_commands", |stack| stack.give(Value::Boolean(true))),
    ("breakpoint", |stack| stack.give(Value::Boolean(false))),
    ("debug", |_| Ok(0)),
];

pub const CONSTANTS: &[(&str, Value)] = &[
    ("LOG_DEBUG", Value::Number(0.0)),
    ("LOG_VERBOSE", Value::Number(1.0)),
    ("LOG_NOTICE", Value::Number(2.0)),
    ("LOG_WARNING", Value::Number(3.0)),
    ("REPL_NONE", Value::Number(0.0)),
    ("REPL_AOF", Value::Number(1.0)),
    ("REPL_SLAVE", Value::Number(2.0)),
    ("REPL_REPLICA", Value::Number(2.0)),
    ("REPL_ALL", Value::Number(3.0)),
    ("REDIS_VERSION", Value::String(b"7.2.4")),
    ("REDIS_VERSION_NUM", Value::Number(0x0007_0204 as f64)),
];

fn refuse<T>(message: &str) -> Outcome<T> {
    Err(Failure::Reply(format!("ERR {message}")))
}

fn with_command<T>(
    stack: &Stack,
    act: impl FnOnce(&[&[u8]], &mut dyn crate::Host) -> T,
) -> Outcome<T> {
    if stack.top() == 0 {
        return refuse("Please specify at least one argument for this call");
    }
    let word = |index| match stack.get(index) {
        Value::String(bytes) => Ok(Cow::from(bytes)),
        Value::Number(number) => Ok(format_double(number).into_bytes().into()),
        _ => refuse("Command arguments must be strings or integers"),
    };
    let words = (1..=stack.top()).map(word).collect::<Outcome<Vec<_>>>()?;
    let words: Vec<&[u8]> = words.iter().map(AsRef::as_ref).collect();
    stack
        .context
        .with_host(|host| act(&words, host))
        .map_or_else(|| refuse("commands can only be called while a script runs"), Ok)
}

fn call(stack: &mut Stack) -> Outcome<usize> {
    let mut out = stack.context.scratch.take();
    out.protocol = stack.context.protocol.get();
    with_command(stack, |command, host| {
        host.call(command, !stack.context.unreplicated.get(), &mut out)
    })?;
    let parsed = resp::Value::parse(out.bytes());
    out.bytes_mut().clear();
    out.bytes_mut().shrink_to(16 * 1024);
    stack.context.scratch.replace(out);
    stack.truncate(0);
    match parsed {
        Ok(Some((resp::Value::Error(error), _))) => Err(Failure::Reply(error)),
        Ok(Some((value, _))) => reply::push(stack, &value).map(|()| 1),
        _ => refuse("the command gave no reply"),
    }
}

fn pcall(stack: &mut Stack) -> Outcome<usize> {
    match call(stack) {
        Err(Failure::Reply(error)) => reply::push(stack, &resp::Value::Error(error)).map(|()| 1),
        outcome => outcome,
    }
}

fn acl_check_cmd(stack: &mut Stack) -> Outcome<usize> {
    stack.give(Value::Boolean(
        with_command(stack, |command, host| host.is_allowed(command))?.map_err(Failure::Reply)?,
    ))
}

fn wrap(stack: &mut Stack, field: &str) -> Outcome<usize> {
    let (field, text) = match (stack.get(1), stack.top()) {
        (Value::String(text), 1) if field == "err" => {
            let text = text.strip_prefix(b"-").unwrap_or(text);
            (
                field,
                [if text.contains(&b' ') { &b""[..] } else { b"ERR " }, text.trim_ascii_end()]
                    .concat(),
            )
        }
        (Value::String(text), 1) => (field, text.to_vec()),
        _ => ("err", b"ERR wrong number or type of arguments".to_vec()),
    };
    stack.record(field, |stack| stack.give(Value::String(&text)).map(drop)).map(|_| 1)
}

fn setresp(stack: &mut Stack) -> Outcome<usize> {
    stack.context.protocol.set(match stack.get(1) {
        _ if stack.top() != 1 => return refuse("redis.setresp() requires one argument."),
        Value::Number(2.0) => Protocol::Resp2,
        Value::Number(3.0) => Protocol::Resp3,
        _ => return refuse("RESP version must be 2 or 3."),
    });
    Ok(0)
}

fn set_repl(stack: &mut Stack) -> Outcome<usize> {
    stack.context.unreplicated.set(match stack.get(1) {
        _ if stack.top() != 1 => return refuse("redis.set_repl() requires one argument."),
        Value::Number(0.0) => true,
        Value::Number(3.0) => false,
        Value::Number(1.0 | 2.0) => {
            return refuse(
                "REPL_AOF and REPL_REPLICA are not supported alone. Use REPL_ALL or REPL_NONE.",
            );
        }
        _ => {
            return refuse(
                "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
            );
        }
    });
    Ok(0)
}

fn sha1hex(stack: &mut Stack) -> Outcome<usize> {
    if stack.top() != 1 {
        return refuse("wrong number of arguments");
    }
    stack.give(Value::String(crate::sha1(&text(stack.get(1)).unwrap_or_default()).as_bytes()))
}

fn log(stack: &mut Stack) -> Outcome<usize> {
    let words = (2..=stack.top()).filter_map(|index| text(stack.get(index)));
    let message =
        String::from_utf8_lossy(&words.collect::<Vec<_>>().join(&b' ')).replace(['\r', '\n'], " ");
    match stack.get(1) {
        _ if stack.top() < 2 => return refuse("server.log() requires two arguments or more."),
        Value::Number(0.0) => tracing::trace!("{message}"),
        Value::Number(1.0) => tracing::debug!("{message}"),
        Value::Number(2.0) => tracing::info!("{message}"),
        Value::Number(3.0) => tracing::warn!("{message}"),
        Value::Number(_) => return refuse("Invalid log level."),
        _ => return refuse("First argument must be a number (log level)."),
    }
    Ok(0)
}

#[derive(Default)]
struct Registration {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
    code: Option<Compiled>,
}

impl Registration {
    /// `subject` is how errors name the argument.
    fn take(&mut self, stack: &mut Stack, field: &str, value: Index, subject: &str) -> Outcome {
        let wrong = |wanted: &str| {
            refuse(&format!("{subject} server.register_function must be a {wanted}"))
        };
        match (field, stack.get(value)) {
            ("function_name", Value::String(name)) => self.name = Some(name.into()),
            ("description", Value::String(description)) => {
                self.description = Some(description.into())
            }
            ("function_name" | "description", _) => return wrong("string"),
            ("callback", Value::Function) => {
                stack.push_copy(value);
                self.code = Some(Compiled::take(stack));
            }
            ("callback", _) => return wrong("function"),
            ("flags", Value::Table) => {
                stack.each(value, |stack, _, flag| match stack.get(flag) {
                    Value::String(name) if self.flags.set(name) => Ok(()),
                    _ => refuse("unknown flag given"),
                })?
            }
            ("flags", _) => {
                return refuse(
                    "flags argument to server.register_function must be a table representing function flags",
                );
            }
            _ => return refuse("unknown argument given to server.register_function"),
        }
        Ok(())
    }
}

fn register(stack: &mut Stack) -> Outcome<usize> {
    let (mut given, context) = (Registration::default(), stack.context);
    let mut loading = context.loading.borrow_mut();
    let Some((_, functions)) = &mut *loading else {
        return refuse("server.register_function can only be called on FUNCTION LOAD command");
    };
    match (stack.top(), stack.get(1)) {
        (1, Value::Table) => stack.each(1, |stack, key, value| {
            let Value::String(field) = stack.get(key) else {
                return refuse(
                    "named argument key given to server.register_function is not a string",
                );
            };
            let field = String::from_utf8_lossy(field).to_lowercase();
            given.take(stack, &field, value, &format!("{field} argument given to"))
        })?,
        (1, _) => {
            return refuse(
                "calling server.register_function with a single argument is only applicable to Lua table (representing named arguments).",
            );
        }
        (2, _) => given
            .take(stack, "function_name", 1, "first argument to")
            .and_then(|()| given.take(stack, "callback", 2, "second argument to"))?,
        _ => return refuse("wrong number of arguments to server.register_function"),
    }
    let Some(name) = given.name else {
        return refuse("server.register_function must get a function name argument");
    };
    let Some(code) = given.code else {
        return refuse("server.register_function must get a callback argument");
    };
    if !crate::is_valid_name(&name) {
        return refuse(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    if functions.iter().any(|function| function.name.as_bytes().eq_ignore_ascii_case(&name)) {
        return refuse("Function already exists in the library");
    }
    functions.push(Function {
        name: String::from_utf8_lossy(&name).into(),
        description: given.description,
        flags: given.flags,
        code,
    });
    Ok(0)
}
