//! The end of a round: the cluster serves, all copies are equal, and they hold what clients wrote.

use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_host::time::sleep;
use slotwise_machines::{Client, Host, log, now};
use slotwise_planner::Report;
use slotwise_resp::Value;
use slotwise_slot::Slot;

use crate::clients::{self, Clients, TAGS};
use crate::ledger::{self, Ledger};
use crate::operator::question;
use crate::{Operator, Shared};

const TIME_TO_AGREE: Duration = Duration::from_secs(60);

struct Shard {
    primary: Client,
    report: Report,
    members: Vec<Host>,
}

pub(crate) async fn audit(operator: &Operator, ledger: &Shared<Ledger>, clients: &Clients) {
    operator.converge().await;
    clients.pause().await;
    let deadline = now() + TIME_TO_AGREE;
    let (shards, contents) = loop {
        match look(operator).await {
            Ok(found) => break found,
            Err(trouble) => assert!(now() < deadline, "after healing, {trouble}"),
        }
        sleep(Duration::from_millis(300)).await;
    };
    log::note(|| "AUDIT".into());
    let ledger = &mut ledger.borrow_mut();
    ledger.catch_up();
    for (tag, mut keys) in contents.into_iter().enumerate() {
        let owns = |shard: &&Shard| shard.report.view.myself().owns(clients::slot_of(tag));
        let shard = shards.iter().find(owns).expect("every slot has an owner");
        let log = keys.remove(&clients::key(tag, "log")).unwrap_or_default();
        ledger.observe(tag, shard.primary.host, &log);
        let expected = clients::expected(tag, &ledger::parse(&log));
        if !ledger.may_be_torn(tag) {
            assert_eq!(keys, expected, "TORN: the keys of tag {tag} do not fit its log");
        }
        ledger.settle(tag, &shard.members);
    }
    ledger.end_round();
    clients.resume();
}

type Strings = BTreeMap<String, String>;

async fn look(operator: &Operator) -> Result<(Vec<Shard>, Vec<Strings>), String> {
    let (mut shards, mut contents) = (Vec::new(), vec![Strings::new(); TAGS.len()]);
    for members in operator.shards() {
        let mut shard = equal_copies(members).await?;
        let keys = ask(&mut shard.primary, &["KEYS", "*"]).await?;
        for key in keys.as_items().unwrap_or_default().iter().filter_map(Value::as_str) {
            let slot = Slot::of(key.as_bytes());
            if !shard.report.view.myself().owns(slot) {
                return Err(format!("STRAY: {:?} lists the key {key}", shard.primary.host));
            }
        }
        for (tag, content) in contents.iter_mut().enumerate() {
            if shard.report.view.myself().owns(clients::slot_of(tag)) {
                *content = read(&mut shard.primary, tag).await?;
            }
        }
        shards.push(shard);
    }
    let served: usize = shards.iter().map(|shard| shard.report.view.myself().slots().len()).sum();
    if served != Slot::COUNT || shards.len() != operator.goal().shards as usize {
        return Err(format!("{} shards serve {served} slots", shards.len()));
    }
    Ok((shards, contents))
}

/// In one command, since a write that its client has given up may still arrive.
async fn read(primary: &mut Client, tag: usize) -> Result<Strings, String> {
    let keys = clients::string_keys(tag);
    let words: Vec<&str> = ["MGET"].into_iter().chain(keys.iter().map(String::as_str)).collect();
    let values = ask(primary, &words).await?;
    let pairs = keys.into_iter().zip(values.as_items().unwrap_or_default());
    Ok(pairs.filter_map(|(key, value)| Some((key, value.as_str()?.into()))).collect())
}

async fn equal_copies(members: Vec<Host>) -> Result<Shard, String> {
    let (mut primary, mut digests) = (None, Vec::new());
    for &host in &members {
        let (mut client, report) =
            question(host).await.map_err(|error| format!("{host:?}: {error}"))?;
        digests.push(ask(&mut client, &["DEBUG", "DIGEST"]).await?);
        let is_primary = report.view.myself().has_slots();
        let is_calm = report.exports.is_empty() && report.view.open_slots().next().is_none();
        if !(report.is_serving
            && is_calm
            && (is_primary || report.is_synced && report.has_followed))
        {
            return Err(format!("{host:?} does not serve"));
        }
        if is_primary {
            primary = Some((client, report));
        }
    }
    let (primary, report) = primary.ok_or(format!("{members:?} have no primary"))?;
    if digests.iter().any(|digest| *digest != digests[0]) {
        return Err(format!("UNEQUAL: the copies on {members:?} differ"));
    }
    Ok(Shard { primary, report, members })
}

async fn ask(client: &mut Client, words: &[&str]) -> Result<Value, String> {
    match client.ask(words).await {
        Ok(Value::Error(error)) => Err(format!("{:?} answers {words:?} with {error}", client.host)),
        outcome => outcome.map_err(|error| format!("{:?}: {error}", client.host)),
    }
}
