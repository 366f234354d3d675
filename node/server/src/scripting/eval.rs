//! EVAL and the cache of scripts.

use std::rc::Rc;

use slotwise_lua::{Compiled, Header, ScriptFlags};
use slotwise_settings::Settings;

use super::Lazy;
use super::run::{Request, run};
use crate::prelude::*;

/// An application that puts its data into the text of scripts would fill the memory otherwise.
const MAX_UNPINNED: usize = 500;

const NO_SCRIPT: Stop = Stop::fixed("NOSCRIPT No matching script. Please use EVAL.");

type Digest = [u8; 40];

struct Script {
    source: Box<[u8]>,
    code: Rc<Compiled>,
    flags: Option<ScriptFlags>,
    /// None for one that came by SCRIPT LOAD, and so is never dropped.
    last_use: Option<u64>,
}

#[derive(Default)]
pub struct Scripts {
    pub engine: Lazy,
    cache: FxHashMap<Digest, Script>,
    unpinned: usize,
    uses: u64,
}

fn digest(argument: &[u8]) -> Option<Digest> {
    Digest::try_from(argument).ok().map(|digest| digest.map(|digit| digit.to_ascii_lowercase()))
}

impl Scripts {
    pub fn count(&self) -> usize {
        self.cache.len()
    }

    pub fn flags(&self, hash: &[u8]) -> Option<ScriptFlags> {
        self.cache.get(&digest(hash)?)?.flags
    }

    fn add(&mut self, source: &[u8], pinned: bool, settings: &Settings) -> Outcome<Digest> {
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
}

fn run_cached(
    node: &mut Node,
    client: Handle,
    request: Request,
    hash: Option<Digest>,
    reply: &mut Reply,
) -> Outcome {
    let scripts = &mut node.scripting.scripts;
    let found = hash.and_then(|hash| Some((hash, scripts.cache.get_mut(&hash)?)));
    let (hash, script) = found.ok_or(NO_SCRIPT)?;
    scripts.uses += 1;
    script.last_use = script.last_use.and(Some(scripts.uses));
    let (code, flags) = (Rc::clone(&script.code), script.flags);
    run(
        node,
        client,
        request,
        (str::from_utf8(&hash).expect("it is hexadecimal"), &code, flags),
        reply,
    )
}

pub fn eval(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(node, client, args, false)?;
    let hash = node.scripting.scripts.add(args[1], false, &node.settings)?;
    run_cached(node, client, request, Some(hash), reply)
}

pub fn evalsha(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(node, client, args, false)?;
    run_cached(node, client, request, digest(args[1]), reply)
}

pub fn load(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    node.scripting.scripts.add(args[2], true, &node.settings).map(|hash| reply.bulk(hash))
}

pub fn exists(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|hash| {
        reply.int(
            digest(hash)
                .is_some_and(|hash| node.scripting.scripts.cache.contains_key(&hash))
                .into(),
        )
    });
    Ok(())
}

pub fn show(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let script = digest(args[2]).and_then(|hash| node.scripting.scripts.cache.get(&hash));
    script.map(|script| reply.bulk(&script.source)).ok_or(NO_SCRIPT)
}

pub fn flush(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    super::check_flush_mode(args, "SCRIPT FLUSH only support")?;
    node.scripting.scripts = Scripts::default();
    reply.ok();
    Ok(())
}

pub fn debug(_: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    reply.ok();
    if &*keyword(args[2]) == "no" { Ok(()) } else { fail("ERR the Lua debugger is not supported") }
}
