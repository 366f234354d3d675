//! What clients were told and shown, and whether each loss is one that the faults explain.
//!
//! | A write may be lost | if |
//! |---|---|
//! | whatever its client was told | every machine that had it has lost it, the last one to a fault |
//! | unless WAIT confirmed it on every replica | its primary crashed, or was unseated while a replica lagged, and a copy of the same reign took over |

mod files;
mod harm;
mod reigns;

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use slotwise_machines::{Host, log, now};
use slotwise_planner::{Command, MemberId, Standing, Step};

pub(crate) use self::harm::Harm;
use self::harm::Harms;
use self::reigns::{Reign, Reigns};
use crate::clients::TAGS;
use crate::{Operator, Shared, Tally};

/// How long a live primary that looks crashed on every port may go on unaware.
const BLIND_WINDOW: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Write {
    pub tag: usize,
    pub number: usize,
}

impl fmt::Display for Write {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "<{}:{}>", self.tag, self.number)
    }
}

pub(crate) fn parse(log: &str) -> Vec<Write> {
    let write = |name: &str| {
        let (tag, number) = name.strip_prefix('<')?.split_once(':')?;
        Some(Write { tag: tag.parse().ok()?, number: number.parse().ok()? })
    };
    let writes = log.split_terminator('>').map(write).collect::<Option<_>>();
    writes.unwrap_or_else(|| panic!("a value is torn: {log}"))
}

struct Entry {
    sent: Duration,
    /// Where it was sent, and that machine's reign then and when its answer came.
    server: Host,
    reign: Reign,
    answered_in: Reign,
    refusal: Option<String>,
    is_confirmed: bool,
    /// The reign in which a client last saw it.
    shown_in: Option<Reign>,
    /// The machines that are known to have had it, and when any was last found without it.
    holders: Vec<Host>,
    forgetters: BTreeMap<Host, Duration>,
    is_destroyed: bool,
}

impl Entry {
    fn is_forgotten_by(&self, hosts: &[Host]) -> bool {
        !hosts.is_empty() && hosts.iter().all(|host| self.forgetters.contains_key(host))
    }
}

#[derive(Default)]
struct Account {
    entries: Vec<Entry>,
    /// The log as it was last seen, as text and as writes.
    text: String,
    log: Vec<Write>,
    was_moved_key_by_key: bool,
    has_lost_writes: bool,
}

pub(crate) struct Ledger {
    operator: Operator,
    accounts: Vec<Account>,
    reigns: Reigns,
    harms: Harms,
    /// Machines whose node has ended, and whose files have yet to be looked at.
    ended: Vec<Host>,
    /// As of the last look, since a member that has stopped may be gone from the platform by now.
    shards: Vec<Vec<Host>>,
    steps_seen: usize,
    has_moves: bool,
    /// Whether this round may have faults, or only planned operations.
    has_faults: bool,
    tally: Tally,
}

impl Ledger {
    pub fn keep(operator: &Operator) -> Shared<Ledger> {
        let accounts = TAGS.iter().map(|_| Account::default()).collect();
        let (reigns, harms, ended, steps_seen, has_moves, tally) = Default::default();
        let operator = operator.clone();
        let has_faults = false;
        let ledger = Ledger {
            operator,
            accounts,
            reigns,
            harms,
            ended,
            shards: Vec::new(),
            steps_seen,
            has_moves,
            has_faults,
            tally,
        };
        let ledger: Shared<Ledger> = Rc::new(ledger.into());
        let (watching, looking) = (Rc::clone(&ledger), Rc::clone(&ledger));
        log::watch(move |host, line| watching.borrow_mut().hear(host, line));
        slotwise_host::task::spawn(async move {
            loop {
                looking.borrow_mut().catch_up();
                slotwise_host::time::sleep(Duration::from_millis(20)).await;
            }
        });
        ledger
    }

    pub fn tally(&self) -> Tally {
        self.tally.clone()
    }

    fn hear(&mut self, host: Host, line: &str) {
        if line == log::ENDED {
            self.ended.push(host);
            self.harms.detach(host);
            // A pod whose disk keeps it from stopping is killed in the end.
            if self.has_faults && !self.reigns.is_resting(host) {
                self.harms.add(host, Harm::Crash, now());
            }
        } else if line.starts_with("Replicating ") {
            self.harms.detach(host);
        } else if line.starts_with("Resuming the stream") || line.ends_with("keys from the primary")
        {
            self.harms.attach(host, now());
        } else if line.starts_with("Stopping without a handover") {
            self.harms.add(host, Harm::Unseating, now());
        } else if line.contains("It was set aside") {
            self.tally.insert("a copy that was set aside");
        } else if line.starts_with("Moving the slots") {
            self.has_moves = true;
        }
        self.tally.extend(self.reigns.hear(host, line));
    }

    pub fn harm(&mut self, host: Host, harm: Harm, span: Duration) {
        self.harms.add(host, harm, now() + span);
        self.catch_up();
    }

    pub fn expect_faults(&mut self) {
        self.has_faults = true;
    }

    /// For a move that goes key by key.
    pub fn expect_move(&mut self, tag: usize) {
        (self.has_moves, self.accounts[tag].was_moved_key_by_key) = (true, true);
    }

    /// A tail that a fault has explained can end between two keys of such a move.
    pub fn may_be_torn(&self, tag: usize) -> bool {
        self.accounts[tag].was_moved_key_by_key && self.accounts[tag].has_lost_writes
    }

    /// Takes note of the copies that have gone since it was last called.
    pub fn catch_up(&mut self) {
        // With volumes, neither a clean stop nor a step of the operator may take the last copy.
        let is_volatile = !self.operator.goal().is_durable;
        for host in std::mem::take(&mut self.ended) {
            let kept = self.kept_by(host);
            self.check_synced(host, &kept);
            self.forget(host, &kept, is_volatile || !self.reigns.is_resting(host));
        }
        let mut emptied = std::mem::take(&mut self.operator.platform().erased);
        let is_leaving = |member: &MemberId| {
            self.operator
                .record()
                .members
                .get(member)
                .is_some_and(|place| place.standing == Standing::Leaving)
        };
        let steps = self.operator.taken()[self.steps_seen..].to_vec();
        for step in &steps {
            self.steps_seen += 1;
            let member = match step {
                Step::Tell(member, Command::Replicate(_)) => member,
                // Its shard has forgotten it, and its volume goes next.
                Step::Stop(member) if is_leaving(member) => member,
                _ => continue,
            };
            emptied.extend(self.operator.platform().hosts().get(member));
        }
        emptied
            .into_iter()
            .for_each(|host| self.forget(host, &files::Kept::default(), is_volatile));
        let before = std::mem::replace(&mut self.shards, self.operator.shards()).concat();
        // A machine that replaces another in a shard starts without any of its writes.
        let known = self.shards.iter().filter(|shard| shard.iter().any(|it| before.contains(it)));
        let new: Vec<_> = known.flatten().copied().filter(|it| !before.contains(it)).collect();
        new.into_iter().for_each(|host| self.forget(host, &self.kept_by(host), false));
    }

    /// For a machine whose files have been tampered with.
    pub fn look_at_files(&mut self, host: Host) {
        self.reigns.disturb(host);
        self.forget(host, &self.kept_by(host), true);
    }

    fn kept_by(&self, host: Host) -> files::Kept {
        files::writes_in(&host.files(), self.operator.platform().setup.fsync.is_some())
    }

    fn check_synced(&mut self, host: Host, kept: &files::Kept) {
        let is_always = self.operator.platform().setup.fsync == Some("always");
        let Some(reign) = self.reigns.led_by(host).filter(|_| is_always && !self.has_moves) else {
            return;
        };
        for (write, entry) in self.entries().filter(|(_, entry)| entry.shown_in == Some(reign)) {
            assert!(
                kept.has(write),
                "UNSYNCED: {host:?} showed {write}, sent at {:?}, which its AOF lacks",
                entry.sent
            );
        }
    }

    fn entries(&mut self) -> impl Iterator<Item = (Write, &mut Entry)> {
        self.accounts.iter_mut().enumerate().flat_map(|(tag, account)| {
            let numbered = account.entries.iter_mut().enumerate();
            numbered.map(move |(number, entry)| (Write { tag, number }, entry))
        })
    }

    fn forget(&mut self, host: Host, kept: &files::Kept, is_excused: bool) {
        // Without a fault, nothing may take the last copy. With moves, any shard may have it.
        let (may_destroy, has_moves) = (self.has_faults && is_excused, self.has_moves);
        let shards = [self.operator.shards(), self.shards.clone()].concat();
        self.reigns.note_forgetting(host);
        for (_, entry) in self.entries().filter(|&(write, _)| !kept.has(write)) {
            entry.forgetters.insert(host, now());
            let all_forgot = |hosts: &Vec<Host>| entry.is_forgotten_by(hosts);
            entry.is_destroyed |= may_destroy
                && (all_forgot(&entry.holders) || has_moves && shards.iter().any(all_forgot));
        }
    }

    pub fn begin(&mut self, tag: usize, server: Host) -> Write {
        let entries = &mut self.accounts[tag].entries;
        entries.push(Entry {
            sent: now(),
            server,
            reign: self.reigns.of(server),
            answered_in: self.reigns.of(server),
            refusal: None,
            is_confirmed: false,
            shown_in: None,
            holders: vec![server],
            forgetters: BTreeMap::new(),
            is_destroyed: false,
        });
        Write { tag, number: entries.len() - 1 }
    }

    fn entry(&mut self, write: Write) -> &mut Entry {
        &mut self.accounts[write.tag].entries[write.number]
    }

    pub fn refused(&mut self, write: Write, error: String) {
        self.entry(write).refusal = Some(error);
    }

    pub fn acknowledged(&mut self, write: Write, sent: Duration, log: &str) {
        let Entry { server, reign, .. } = *self.entry(write);
        assert!(log.ends_with(&write.to_string()), "{write} is not at the end of {log}");
        if let Some((successor, since)) = self.reigns.acknowledge(reign, sent) {
            let is_blind =
                self.harms.has(server, Harm::Disguise, since) && sent < since + BLIND_WINDOW;
            assert!(
                is_blind,
                "TWO PRIMARIES: {server:?} acknowledged {write}, sent at {sent:?}, although its \
                 successor {successor:?} had acknowledged a write at {since:?}"
            );
            // Its log is a dead branch, and shows no loss of what the successor has taken.
            self.tally.insert("a write to a primary that looked crashed");
            return;
        }
        self.entry(write).answered_in = self.reigns.of(server);
        self.entry(write).shown_in = Some(reign);
        self.observe(write.tag, server, log);
    }

    pub fn shown(&mut self, host: Host, log: &str) {
        if let Some(&write) = parse(&log[log.rfind('<').unwrap_or(0)..]).first() {
            let entry = self.entry(write);
            entry.shown_in = entry.shown_in.or((entry.server == host).then_some(entry.reign));
        }
    }

    /// The confirmation of a write is one of all before it too.
    pub fn confirmed(&mut self, write: Write) {
        self.catch_up();
        let Entry { server, sent, .. } = *self.entry(write);
        let (holders, account) = (self.operator.shard_of(server), &mut self.accounts[write.tag]);
        if account.log.last() != Some(&write) {
            return;
        }
        for earlier in &account.log {
            let entry = &mut account.entries[earlier.number];
            entry.is_confirmed = true;
            entry.holders.clone_from(&holders);
            // Whoever was without it before this write was sent has got it back.
            entry.forgetters.retain(|_, time| *time >= sent);
            entry.is_destroyed &= entry.is_forgotten_by(&holders);
        }
        self.tally.insert("a write that WAIT confirmed");
    }

    /// Compares a tag's log, as a primary has it, with what was seen before.
    pub fn observe(&mut self, tag: usize, server: Host, text: &str) {
        let account = &self.accounts[tag];
        let (kept, added) = match text.strip_prefix(&account.text) {
            Some(rest) => (account.log.len(), parse(rest)),
            None => {
                let mut new = parse(text);
                let kept = new.iter().zip(&account.log).take_while(|(new, old)| new == old).count();
                (kept, new.split_off(kept))
            }
        };
        for lost in self.accounts[tag].log.split_off(kept) {
            self.judge(lost, server);
            self.accounts[tag].has_lost_writes = true;
        }
        let account = &mut self.accounts[tag];
        for write in added {
            assert!(write.tag == tag && !account.log.contains(&write), "{write} was applied twice");
            if let Some(error) = &account.entries[write.number].refusal {
                panic!("UNTRUE: {write} was applied, and answered with {error}");
            }
            account.log.push(write);
        }
        account.text = text.into();
    }

    fn judge(&mut self, write: Write, heir: Host) {
        self.catch_up();
        let entry = &self.accounts[write.tag].entries[write.number];
        let Entry { sent, server, reign, answered_in, .. } = *entry;
        let has_copy = !entry.is_forgotten_by(&[server]);
        let has_followed =
            [reign, answered_in].iter().any(|&it| self.reigns.has_followed(heir, it));
        let broken = if entry.is_destroyed {
            None
        } else if entry.is_confirmed {
            Some("CONFIRMED: WAIT confirmed it on every replica, and a copy survived")
        } else if !self.harms.explain_a_tail(server, &self.operator.shard_of(heir), sent) {
            Some("NO CRASH: its primary did not crash, and no replica lagged")
        } else if has_copy && !self.has_moves && !has_followed {
            Some("OLD TERM: a copy that never followed that primary has won")
        } else {
            None
        };
        if let Some(cause) = broken {
            panic!("{cause}. {heir:?} has lost {write}, which {server:?} got at {sent:?}");
        }
        self.tally.insert(if entry.is_destroyed { "a loss of every copy" } else { "a lost tail" });
    }

    /// Every member of a shard has been seen with the whole of a tag's log.
    pub fn settle(&mut self, tag: usize, holders: &[Host]) {
        let account = &mut self.accounts[tag];
        for write in &account.log {
            let entry = &mut account.entries[write.number];
            (entry.is_confirmed, entry.is_destroyed, entry.shown_in) = (true, false, None);
            (entry.holders, entry.forgetters) = (holders.into(), BTreeMap::new());
        }
        account.entries.iter_mut().for_each(|entry| entry.shown_in = None);
    }

    pub fn end_round(&mut self) {
        (self.harms, self.has_moves, self.has_faults) = Default::default();
    }
}
