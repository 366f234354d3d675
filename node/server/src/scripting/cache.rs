//! The cache of scripts.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use slotwise_commands::arguments::keyword;
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_lua::{Compiled, Header, ScriptFlags};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::{Lazy, Scripting};

/// An application that puts its data into the text of scripts would fill the memory otherwise.
const MAX_UNPINNED: usize = 500;

pub const NO_SCRIPT: Stop = Stop::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub type Digest = [u8; 40];

struct Script {
    source: Box<[u8]>,
    code: Rc<Compiled>,
    flags: Option<ScriptFlags>,
    /// None for one that came by SCRIPT LOAD, and so is never dropped.
    last_use: Option<u64>,
}

#[derive(Default)]
pub struct Scripts {
    pub(super) engine: Lazy,
    cache: FxHashMap<Digest, Script>,
    unpinned: usize,
    uses: u64,
}

pub fn digest(argument: &[u8]) -> Option<Digest> {
    Digest::try_from(argument).ok().map(|digest| digest.map(|digit| digit.to_ascii_lowercase()))
}

impl Scripts {
    pub fn count(&self) -> usize {
        self.cache.len()
    }

    pub fn flags(&self, hash: &[u8]) -> Option<ScriptFlags> {
        self.cache.get(&digest(hash)?)?.flags
    }

    pub fn add(&mut self, source: &[u8], pinned: bool, settings: &Settings) -> Outcome<Digest> {
        let hash = digest(slotwise_lua::sha1(source).as_bytes()).expect("SHA-1 has forty digits");
        if !self.cache.contains_key(&hash) {
            let (flags, body) = Header::of_script(source).map_err(Stop::error)?;
            let code =
                Rc::new(self.engine.get(settings).compile_script(body).map_err(Stop::error)?);
            if !pinned && self.unpinned >= MAX_UNPINNED {
                let oldest = self.cache.values().filter_map(|script| script.last_use).min();
                self.cache.retain(|_, script| script.last_use != oldest);
                self.unpinned -= 1;
            }
            self.uses += 1;
            self.cache.insert(
                hash,
                Script { source: source.into(), code, flags, last_use: Some(self.uses) },
            );
            self.unpinned += 1;
        }
        if pinned && self.cache.get_mut(&hash).and_then(|script| script.last_use.take()).is_some() {
            self.unpinned -= 1;
        }
        Ok(hash)
    }

    /// A script's code and flags. This counts as a use.
    pub fn fetch(&mut self, hash: &Digest) -> Outcome<(Rc<Compiled>, Option<ScriptFlags>)> {
        let script = self.cache.get_mut(hash).ok_or(NO_SCRIPT)?;
        self.uses += 1;
        script.last_use = script.last_use.and(Some(self.uses));
        Ok((Rc::clone(&script.code), script.flags))
    }
}

pub fn load(
    scripting: &mut Scripting,
    settings: &Settings,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    scripting.scripts.add(args[2], true, settings).map(|hash| reply.bulk(hash))
}

pub fn exists(scripting: &Scripting, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|hash| {
        reply.int(
            digest(hash).is_some_and(|hash| scripting.scripts.cache.contains_key(&hash)).into(),
        )
    });
    Ok(())
}

pub fn show(scripting: &Scripting, args: Args, reply: &mut Reply) -> Outcome {
    let script = digest(args[2]).and_then(|hash| scripting.scripts.cache.get(&hash));
    script.map(|script| reply.bulk(&script.source)).ok_or(NO_SCRIPT)
}

pub fn flush(scripting: &mut Scripting, args: Args, reply: &mut Reply) -> Outcome {
    super::check_flush_mode(args, "SCRIPT FLUSH only support")?;
    scripting.scripts = Scripts::default();
    reply.ok();
    Ok(())
}

pub fn debug(args: Args, reply: &mut Reply) -> Outcome {
    reply.ok();
    if &*keyword(args[2]) == "no" { Ok(()) } else { fail("ERR the Lua debugger is not supported") }
}
