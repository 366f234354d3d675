//! MIGRATE. As in Redis it holds the data thread, so that a key is never seen in two places or none.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;

use slotwise_commands::arguments::{self, Options, int, text};
use slotwise_commands::{Args, Outcome, Stop, Store, codec, fail};
use slotwise_resp::{Reply, encode_command};
use slotwise_settings::Settings;
use slotwise_tls::{BlockingStream, Tls};

use crate::system::migrations::Migrations;

#[derive(Default)]
struct Request<'a> {
    copy: bool,
    replace: bool,
    login: Args<'a>,
    keys: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>) -> Outcome<Request<'a>> {
        let (mut options, mut request) =
            (Options::new(&args[6..]), Request { keys: &args[3..4], ..Request::default() });
        while let Some(word) = options.keyword() {
            match &*word {
                "copy" => request.copy = true,
                "replace" => request.replace = true,
                "auth" => request.login = options.values(1)?,
                "auth2" => request.login = options.values(2)?,
                "keys" if args[3].is_empty() => request.keys = std::mem::take(&mut options.rest),
                "keys" => {
                    return fail(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    );
                }
                _ => return Err(Stop::SYNTAX),
            }
        }
        Ok(request)
    }
}

/// Sends commands, and adds for each its error or None to `answers`, as far as they arrive.
fn exchange(
    stream: &mut BlockingStream,
    commands: &[u8],
    count: usize,
    answers: &mut Vec<Option<String>>,
) -> Result<(), &'static str> {
    stream.write_all(commands).or(Err("writing to"))?;
    let mut lines = BufReader::new(stream).lines();
    for _ in 0..count {
        answers.push(
            lines
                .next()
                .and_then(Result::ok)
                .ok_or("reading to")?
                .strip_prefix('-')
                .map(String::from),
        );
    }
    Ok(())
}

pub fn migrate(
    migrations: &mut Migrations,
    store: &mut Store,
    tls: &Tls,
    settings: &Settings,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let (request, timeout) = (Request::parse(args)?, int(args[5])?);
    let timeout = Duration::from_millis(if timeout > 0 { timeout as u64 } else { 1000 });
    let target = (text(args[1]).into_owned(), arguments::int_in(args[2], 0..=65535)? as u16);
    int(args[4])?;
    let (mut restores, mut sent, now) = (Vec::new(), Vec::new(), store.now());
    let verb: &[u8] = if settings.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
    for &key in request.keys {
        let Some(entry) = store.peek(key) else { continue };
        let ttl = entry.deadline().map_or(0, |deadline| (deadline - now).max(1)).to_string();
        let payload =
            codec::dump(entry, true).map_err(|error| Stop::error(format!("ERR {error}")))?;
        encode_command(
            &mut restores,
            &[verb, key, ttl.as_bytes(), &payload, b"REPLACE"][..4 + usize::from(request.replace)],
        );
        sent.push(key);
    }
    if sent.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let mut stream = migrations
        .connect(&target, timeout, settings.tls_cluster.then_some(tls))
        .or(fail("IOERR error or timeout connecting to the client"))?;
    let (mut greeting, mut greeted, mut answers) = (Vec::new(), Vec::new(), Vec::new());
    if !request.login.is_empty() {
        encode_command(&mut greeting, &[&[&b"AUTH"[..]], request.login].concat());
    }
    encode_command(&mut greeting, &[b"SELECT", args[4]]);
    // The keys follow only once the right database is selected.
    let mut outcome =
        exchange(&mut stream, &greeting, 1 + usize::from(!request.login.is_empty()), &mut greeted);
    if outcome.is_ok() && greeted.iter().all(Option::is_none) {
        outcome = exchange(&mut stream, &restores, sent.len(), &mut answers);
    }
    for (key, _) in sent.iter().zip(&answers).filter(|(_, error)| error.is_none() && !request.copy)
    {
        store.delete(key);
        store.replicate(&[b"DEL", key]);
    }
    outcome.map_err(|action| {
        Stop::error(format!("IOERR error or timeout {action} target instance"))
    })?;
    migrations.keep(target, stream);
    reply.ok();
    let refusal = greeted.into_iter().chain(answers).flatten().next();
    refusal.map_or(Ok(()), |error| fail(format!("ERR Target instance replied with error: {error}")))
}
