//! The ways in which a command can end without its usual reply.

use std::borrow::Cow;
use std::time::Duration;

use slotwise_keyspace::Kind;
use slotwise_resp::Reply;

pub type Outcome<T = ()> = Result<T, Stop>;

/// Whatever the command had written of its reply is discarded.
#[derive(Debug)]
pub enum Stop {
    /// The text starts with its code.
    Error(Cow<'static, str>),
    Block(Box<Block>),
}

/// The command has nothing to give yet. It runs again when one of its keys has its kind of value.
#[derive(Debug)]
pub struct Block {
    pub keys: Vec<Vec<u8>>,
    pub kind: Kind,
    pub timeout: Option<Duration>,
    /// Whether to run it again also when a key is deleted or changes its type.
    pub needs_keys: bool,
    /// The command to run then, where that is not the same one.
    pub retry: Option<Vec<Vec<u8>>>,
    /// The reply where blocking is impossible: in a transaction or a script.
    pub instead: fn(&mut Reply),
}

impl Block {
    pub(crate) fn on(keys: &[&[u8]], kind: Kind, timeout: Option<Duration>) -> Block {
        let keys = keys.iter().map(|key| key.to_vec()).collect();
        Block { keys, kind, timeout, needs_keys: false, retry: None, instead: Reply::null_array }
    }
}

impl From<Block> for Stop {
    fn from(block: Block) -> Stop {
        Stop::Block(Box::new(block))
    }
}

impl Stop {
    pub const SYNTAX: Stop = Stop::fixed("ERR syntax error");
    pub const NOT_INTEGER: Stop = Stop::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Stop = Stop::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Stop = Stop::fixed("ERR no such key");
    pub const WRONG_TYPE: Stop =
        Stop::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub const fn fixed(text: &'static str) -> Stop {
        Stop::Error(Cow::Borrowed(text))
    }

    pub fn error(text: impl Into<Cow<'static, str>>) -> Stop {
        Stop::Error(text.into())
    }

    pub fn arity(command: &str) -> Stop {
        Stop::error(format!("ERR wrong number of arguments for '{command}' command"))
    }

    /// For a subcommand whose options make no sense.
    pub fn subcommand_syntax(args: crate::Args) -> Stop {
        let (command, subcommand) =
            (crate::arguments::text(args[0]).to_uppercase(), crate::arguments::text(args[1]));
        Stop::error(format!(
            "ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP."
        ))
    }
}

pub fn fail<T>(text: impl Into<Cow<'static, str>>) -> Outcome<T> {
    Err(Stop::error(text))
}
