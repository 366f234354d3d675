//! Libraries of functions. Unlike scripts they are data: saved, replicated and restored.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use slotwise_commands::arguments::{Options, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, Store, fail};
use slotwise_lua::{Function, Header, ScriptFlags};
use slotwise_resp::{Reply, glob};
use slotwise_settings::Settings;

use super::{Lazy, Scripting};
use crate::clients::{Clients, Handle, Role};

#[derive(Default)]
pub struct Libraries {
    pub(super) engine: Lazy,
    sources: BTreeMap<String, Vec<u8>>,
    /// By name in lower case, each with its library's name.
    functions: HashMap<Vec<u8>, (String, Rc<Function>)>,
}

/// The name and the body.
fn parse_header(source: &[u8]) -> Result<(String, &[u8]), String> {
    let header = Header::parse(source)
        .ok_or("ERR Missing library metadata")?
        .ok_or("ERR Invalid library metadata")?;
    let mut name = None;
    for option in &header.options {
        let given = option.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name"));
        let (_, given) =
            given.ok_or_else(|| format!("ERR Invalid metadata value given: {option}"))?;
        if name.replace(given).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = name.ok_or("ERR Library name was not given")?;
    if !slotwise_lua::is_valid_name(name.as_bytes()) {
        return Err("ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long".into());
    }
    if !header.engine.eq_ignore_ascii_case("lua") {
        return Err(format!("ERR Engine '{}' not found", header.engine));
    }
    Ok((name.into(), header.body))
}

impl Libraries {
    pub fn of(sources: &[Vec<u8>], settings: &Settings) -> Result<Libraries, String> {
        let mut libraries = Libraries::default();
        for source in sources {
            libraries.add(source, false, None, settings)?;
        }
        Ok(libraries)
    }

    fn add(
        &mut self,
        source: &[u8],
        replace: bool,
        timeout: Option<Duration>,
        settings: &Settings,
    ) -> Result<String, String> {
        let (name, body) = parse_header(source)?;
        if !replace && self.sources.contains_key(&name) {
            return Err(format!("ERR Library '{name}' already exists"));
        }
        let functions = self.engine.get(settings).load_library(body, timeout)?;
        if functions.is_empty() {
            return Err("ERR No functions registered".into());
        }
        if let Some(taken) = functions.iter().find(|function| {
            self.find(function.name.as_bytes()).is_some_and(|(library, _)| *library != name)
        }) {
            return Err(format!("ERR Function {} already exists", taken.name));
        }
        self.remove(&name);
        self.sources.insert(name.clone(), source.into());
        self.functions.extend(functions.into_iter().map(|function| {
            (function.name.to_lowercase().into(), (name.clone(), Rc::new(function)))
        }));
        Ok(name)
    }

    fn remove(&mut self, name: &str) -> bool {
        self.functions.retain(|_, (library, _)| library != name);
        self.sources.remove(name).is_some()
    }

    pub(super) fn find(&self, function: &[u8]) -> Option<&(String, Rc<Function>)> {
        self.functions.get(&function.to_ascii_lowercase())
    }

    pub fn flags(&self, function: &[u8]) -> Option<ScriptFlags> {
        self.find(function).map(|(_, function)| function.flags)
    }

    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.sources.values().map(Vec::as_slice)
    }

    pub fn counts(&self) -> (usize, usize) {
        (self.sources.len(), self.functions.len())
    }
}

fn record(store: &mut Store, args: Args) {
    store.journal.changes += 1;
    store.journal.record(store.selected, args);
}

pub fn load(
    scripting: &mut Scripting,
    clients: &Clients,
    store: &mut Store,
    settings: &Settings,
    client: Handle,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let options = &args[2..args.len() - 1];
    if let Some(unknown) = options.iter().find(|option| &*keyword(option) != "replace") {
        return fail(format!("ERR Unknown option given: {}", text(unknown)));
    }
    // What has loaded once must load again, however slow the machine is at that moment.
    let timeout = (clients[client].role != Role::Source).then_some(Duration::from_millis(500));
    reply.bulk(
        scripting
            .libraries
            .add(args[args.len() - 1], !options.is_empty(), timeout, settings)
            .map_err(Stop::error)?,
    );
    record(store, args);
    Ok(())
}

pub fn delete(
    scripting: &mut Scripting,
    store: &mut Store,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    if !scripting.libraries.remove(&text(args[2])) {
        return fail("ERR Library not found");
    }
    record(store, args);
    reply.ok();
    Ok(())
}

pub fn flush(
    scripting: &mut Scripting,
    store: &mut Store,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    super::check_flush_mode(args, "FUNCTION FLUSH only supports")?;
    scripting.libraries = Libraries::default();
    record(store, args);
    reply.ok();
    Ok(())
}

pub fn dump(scripting: &Scripting, reply: &mut Reply) -> Outcome {
    reply.bulk(slotwise_rdb::dump_functions(scripting.libraries.sources()));
    Ok(())
}

pub fn restore(
    scripting: &mut Scripting,
    store: &mut Store,
    settings: &Settings,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let (keeps, replaces) = match args.get(3).map(|policy| keyword(policy)).as_deref() {
        _ if args.len() > 4 => return Err(Stop::subcommand_syntax(args)),
        None | Some("append") => (true, false),
        Some("replace") => (true, true),
        Some("flush") => (false, false),
        Some(_) => {
            return fail(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            );
        }
    };
    let restored = slotwise_rdb::restore_functions(args[2])
        .map_err(|error| Stop::error(format!("ERR {error}")))?;
    let mut libraries = Libraries::default();
    for source in &restored {
        libraries
            .add(source, false, Some(Duration::from_secs(5)), settings)
            .map_err(Stop::error)?;
    }
    for (name, source) in scripting.libraries.sources.iter().filter(|_| keeps) {
        match libraries.sources.contains_key(name) {
            false => drop(libraries.add(source, false, None, settings).map_err(Stop::error)?),
            true if replaces => {}
            true => return fail(format!("ERR Library {name} already exists")),
        }
    }
    scripting.libraries = libraries;
    record(store, args);
    reply.ok();
    Ok(())
}

pub fn list(scripting: &Scripting, args: Args, reply: &mut Reply) -> Outcome {
    let (mut options, mut with_code, mut pattern) = (Options::new(&args[2..]), false, None);
    while let Some(word) = options.keyword() {
        match &*word {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                pattern = Some(options.value().or(fail("ERR library name argument was not given"))?)
            }
            _ => return fail(format!("ERR Unknown argument {}", text(options.last))),
        }
    }
    let libraries = &scripting.libraries;
    let chosen = libraries.sources.iter().filter(|(name, _)| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()))
    });
    reply.array(chosen.clone().count());
    for (name, source) in chosen {
        let mut functions: Vec<_> = libraries
            .functions
            .values()
            .filter(|(library, _)| library == name)
            .map(|(_, function)| function)
            .collect();
        functions.sort_by_key(|function| &function.name);
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(functions.len());
        for function in functions {
            reply.map(3);
            reply.field("name").bulk(&function.name);
            reply.field("description").bulk_or_null(function.description.as_ref());
            reply.field("flags").set(function.flags.names().len());
            function.flags.names().into_iter().for_each(|flag| reply.simple(flag));
        }
        if with_code {
            reply.field("library_code").bulk(source);
        }
    }
    Ok(())
}

pub fn stats(scripting: &Scripting, reply: &mut Reply) -> Outcome {
    reply.map(2);
    match &scripting.running {
        None => reply.field("running_script").null(),
        Some(running) if !running.is_function => return Err(super::busy(scripting)),
        Some(running) => {
            reply.field("running_script").map(3);
            reply.field("name").bulk(&running.command[1]);
            reply.field("command").bulks(&running.command);
            reply.field("duration_ms").int(running.started.elapsed().as_millis() as i64);
        }
    }
    let (libraries, functions) = scripting.libraries.counts();
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").count(libraries);
    reply.field("functions_count").count(functions);
    Ok(())
}
