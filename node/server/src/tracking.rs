//! Client-side caching: remembers who has read which key, and tells them when it changes.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_commands::arguments::{self, Options, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::{Protocol, Reply};
use slotwise_settings::Settings;

use crate::clients::modes::TrackingMode;
use crate::clients::{Client, Clients, Handle, on_or_off};
use crate::table::Command;

#[derive(Default)]
pub struct Tracking {
    /// The ids of the readers, which may have left since.
    readers: BTreeMap<Vec<u8>, Vec<u64>>,
    listeners: BTreeMap<Vec<u8>, BTreeSet<Handle>>,
    /// The keys that each listener is owed, by prefix.
    owed: BTreeMap<(Handle, Vec<u8>), BTreeSet<Vec<u8>>>,
    clients: usize,
}

impl Tracking {
    #[inline]
    pub fn clients(&self) -> usize {
        self.clients
    }

    /// Keys, readers of keys, and prefixes.
    pub fn sizes(&self) -> [usize; 3] {
        [self.readers.len(), self.readers.values().map(Vec::len).sum(), self.listeners.len()]
    }
}

pub fn remember(
    tracking: &mut Tracking,
    clients: &Clients,
    client: Handle,
    command: &Command,
    args: Args,
) {
    let client = &clients[client];
    if client.tracking.as_ref().is_some_and(|mode| {
        !mode.broadcast && mode.opt_in.is_none_or(|opt_in| opt_in == mode.excepted)
    }) {
        command.spec.for_each_key(args, |key, _| {
            let readers = tracking.readers.entry(key.to_vec()).or_default();
            if let Err(place) = readers.binary_search(&client.id) {
                readers.insert(place, client.id);
            }
        });
    }
}

pub fn key_changed(
    tracking: &mut Tracking,
    clients: &mut Clients,
    settings: &Settings,
    key: &[u8],
    author: Option<Handle>,
) {
    let wants = |client: Handle| {
        clients[client]
            .tracking
            .as_ref()
            .is_some_and(|mode| !mode.no_loop || author != Some(client))
    };
    for (prefix, listeners) in
        tracking.listeners.iter().filter(|(prefix, _)| key.starts_with(prefix))
    {
        for &listener in listeners.iter().filter(|&&listener| wants(listener)) {
            tracking.owed.entry((listener, prefix.clone())).or_default().insert(key.to_vec());
        }
    }
    invalidate(tracking, clients, settings, key, author);
}

fn invalidate(
    tracking: &mut Tracking,
    clients: &mut Clients,
    settings: &Settings,
    key: &[u8],
    author: Option<Handle>,
) {
    for id in tracking.readers.remove(key).unwrap_or_default() {
        let Some(reader) = clients.find(id) else { continue };
        if clients[reader]
            .tracking
            .as_ref()
            .is_some_and(|mode| !(mode.broadcast || (mode.no_loop && author == Some(reader))))
        {
            send(clients, settings, reader, |reply| reply.bulks([key]));
        }
    }
}

/// Sends the listeners what a command, transaction or script has changed, in one message a prefix.
pub fn broadcast(tracking: &mut Tracking, clients: &mut Clients, settings: &Settings) {
    for ((listener, _), keys) in std::mem::take(&mut tracking.owed) {
        send(clients, settings, listener, |reply| reply.bulks(keys));
    }
}

pub fn all_changed(tracking: &mut Tracking, clients: &mut Clients, settings: &Settings) {
    slotwise_keyspace::reclaim::later(std::mem::take(&mut tracking.readers));
    clients.handles().into_iter().for_each(|client| send(clients, settings, client, Reply::null));
}

pub fn enforce_limit(tracking: &mut Tracking, clients: &mut Clients, settings: &Settings) {
    let limit = arguments::unlimited_if_zero(settings.tracking_table_max_keys);
    while tracking.readers.len() > limit
        && let Some(key) = tracking.readers.keys().next().cloned()
    {
        invalidate(tracking, clients, settings, &key, None);
    }
}

fn send(
    clients: &mut Clients,
    settings: &Settings,
    client: Handle,
    write_keys: impl FnOnce(&mut Reply),
) {
    let Some(redirect) = clients[client].tracking.as_ref().map(|mode| mode.redirect) else {
        return;
    };
    let Some(target) = (if redirect == 0 { Some(client) } else { clients.find(redirect) }) else {
        let client = &mut clients[client];
        client.tracking.iter_mut().for_each(|mode| mode.broken = true);
        if client.protocol() == Protocol::Resp3 {
            client.deliver(settings, |reply| {
                reply.push(2);
                reply.field("tracking-redir-broken").int(redirect as i64);
            });
        }
        return;
    };
    let target = &mut clients[target];
    let header: &[&str] = match target.protocol() {
        Protocol::Resp3 => &["invalidate"],
        Protocol::Resp2 if redirect != 0 && target.subscribed => {
            &["message", "__redis__:invalidate"]
        }
        Protocol::Resp2 => return,
    };
    target.deliver(settings, |reply| {
        reply.push(header.len() + 1);
        header.iter().for_each(|word| reply.bulk(word));
        write_keys(reply);
    });
}

pub fn disable(tracking: &mut Tracking, clients: &mut Clients, client: Handle) {
    if clients[client].tracking.take().is_some() {
        tracking.clients -= 1;
        // Without a client, changes are not followed, so nothing would ever remove these.
        if tracking.clients == 0 {
            slotwise_keyspace::reclaim::later(std::mem::take(&mut tracking.readers));
        }
        tracking.owed.retain(|(listener, _), _| *listener != client);
        tracking
            .listeners
            .retain(|_, listeners| !listeners.remove(&client) || !listeners.is_empty());
    }
}

fn parse(clients: &Clients, args: Args) -> Outcome<TrackingMode> {
    let (mut options, mut mode) = (Options::new(args), TrackingMode::default());
    while let Some(word) = options.keyword() {
        match &*word {
            "redirect" if mode.redirect != 0 => {
                return fail("ERR A client can only redirect to a single other client");
            }
            "redirect" => {
                mode.redirect = options.int()? as u64;
                clients
                    .find(mode.redirect)
                    .ok_or(Stop::fixed("ERR The client ID you want redirect to does not exist"))?;
            }
            "bcast" => mode.broadcast = true,
            "noloop" => mode.no_loop = true,
            "optin" | "optout" if mode.opt_in == Some(&*word == "optout") => {
                return fail("ERR You can't use both OPTIN and OPTOUT");
            }
            "optin" | "optout" => mode.opt_in = Some(&*word == "optin"),
            "prefix" => mode.prefixes.push(options.value()?.to_vec()),
            _ => return Err(Stop::SYNTAX),
        }
    }
    Ok(mode)
}

fn check(mode: &TrackingMode, earlier: Option<&TrackingMode>) -> Outcome {
    const AGAIN: &str = "mode before disabling tracking for this client, and then re-enabling it with a different mode.";
    if !mode.broadcast && !mode.prefixes.is_empty() {
        return fail("ERR PREFIX option requires BCAST mode to be enabled");
    }
    if earlier.is_some_and(|earlier| earlier.broadcast != mode.broadcast) {
        return fail(
            "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode.",
        );
    }
    if mode.broadcast && mode.opt_in.is_some() {
        return fail("ERR OPTIN and OPTOUT are not compatible with BCAST");
    }
    if earlier
        .and_then(|earlier| earlier.opt_in)
        .zip(mode.opt_in)
        .is_some_and(|(was, is)| was != is)
    {
        return fail(format!("ERR You can't switch OPTIN/OPTOUT {AGAIN}"));
    }
    for prefix in &mode.prefixes {
        let overlaps = |other: &&Vec<u8>| other.starts_with(prefix) || prefix.starts_with(other);
        let existing = earlier
            .and_then(|earlier| earlier.prefixes.iter().find(overlaps))
            .map(|other| ("an existing", other));
        let provided = mode
            .prefixes
            .iter()
            .filter(|other| *other != prefix)
            .find(overlaps)
            .map(|other| ("another provided", other));
        if let Some((which, other)) = existing.or(provided) {
            let (prefix, other) = (text(prefix), text(other));
            return fail(format!(
                "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
            ));
        }
    }
    Ok(())
}

pub fn set(
    tracking: &mut Tracking,
    clients: &mut Clients,
    client: Handle,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let mut mode = parse(clients, &args[3..])?;
    reply.ok();
    if !on_or_off(args[2])? {
        disable(tracking, clients, client);
        return Ok(());
    }
    check(&mode, clients[client].tracking.as_ref())?;
    if mode.broadcast && mode.prefixes.is_empty() {
        mode.prefixes.push(Vec::new());
    }
    for prefix in &mode.prefixes {
        tracking.listeners.entry(prefix.clone()).or_default().insert(client);
    }
    match clients[client].tracking.take() {
        Some(earlier) => mode.prefixes.extend(earlier.prefixes),
        None => tracking.clients += 1,
    }
    mode.prefixes.sort();
    mode.prefixes.dedup();
    clients[client].tracking = Some(mode);
    Ok(())
}

pub fn caching(client: &mut Client, args: Args, reply: &mut Reply) -> Outcome {
    let Some(mode) = &mut client.tracking else {
        return fail(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        );
    };
    match (&*keyword(args[2]), mode.opt_in) {
        ("yes", Some(true)) | ("no", Some(false)) => mode.excepted = true,
        ("yes", _) => {
            return fail(
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            );
        }
        ("no", _) => {
            return fail(
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            );
        }
        _ => return Err(Stop::SYNTAX),
    }
    reply.ok();
    Ok(())
}

pub fn getredir(client: &Client, reply: &mut Reply) -> Outcome {
    reply.int(client.tracking.as_ref().map_or(-1, |mode| mode.redirect as i64));
    Ok(())
}

pub fn describe(clients: &Clients, client: Handle, reply: &mut Reply) -> Outcome {
    let flags = clients[client].tracking.as_ref().map_or(vec!["off"], |mode| {
        let (opt_in, opt_out) = (mode.opt_in == Some(true), mode.opt_in == Some(false));
        let flags = [
            (true, "on"),
            (mode.broadcast, "bcast"),
            (opt_in, "optin"),
            (opt_in && mode.excepted, "caching-yes"),
            (opt_out, "optout"),
            (opt_out && mode.excepted, "caching-no"),
            (mode.no_loop, "noloop"),
            (mode.broken, "broken_redirect"),
        ];
        flags.into_iter().filter_map(|(set, name)| set.then_some(name)).collect()
    });
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    getredir(&clients[client], reply.field("redirect"))?;
    reply
        .field("prefixes")
        .bulks(clients[client].tracking.iter().flat_map(|mode| &mode.prefixes).collect::<Vec<_>>());
    Ok(())
}
