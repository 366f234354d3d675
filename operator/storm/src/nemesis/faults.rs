//! What goes wrong with processes, disks and the network. Each fault mends itself in time.

use std::time::Duration;

use slotwise_host::task;
use slotwise_host::time::sleep;
use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Files, Host, chance, log, now};

use super::{Nemesis, Shard};
use crate::ledger::Harm;

fn after(span: Duration, act: impl FnOnce() + 'static) {
    task::spawn(async move {
        sleep(span).await;
        act();
    });
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Restart,
    Destruction,
    Freeze,
    Disk,
    Network,
}

/// What the network does to a host's links.
#[derive(Clone, Copy, PartialEq)]
enum How {
    Cut,
    CutOneWay,
    Refuse,
    Reset,
    Lose,
    Delay,
}

impl How {
    fn name(self) -> &'static str {
        match self {
            How::Cut => "a cut",
            How::CutOneWay => "a cut one way",
            How::Refuse => "refused links",
            How::Reset => "reset links",
            How::Lose => "lost links",
            How::Delay => "delayed links",
        }
    }
}

impl Kind {
    pub fn random() -> Kind {
        match chance::within(0..=19) {
            0..=4 => Kind::Restart,
            5 => Kind::Destruction,
            6..=8 => Kind::Freeze,
            9..=12 => Kind::Disk,
            _ => Kind::Network,
        }
    }
}

impl Nemesis {
    pub(super) fn fault(&self, host: Host) {
        match if chance::one_in(2) { self.favourite } else { Kind::random() } {
            Kind::Restart => self.restart(host),
            Kind::Destruction => self.destroy(host),
            Kind::Freeze => self.freeze(host),
            Kind::Disk => self.break_disk(host),
            Kind::Network => self.break_network(host),
        }
    }

    pub(super) fn fault_of_many(&self, shard: &Shard) {
        match chance::within(0..=3) {
            0 => {
                self.note("an operator that is down", Host::OUTSIDE);
                self.operator.stop_for(self.span());
            }
            1 if self.operator.goal().is_durable => {
                self.note("a power cut of all", Host::OUTSIDE);
                self.hosts().into_iter().for_each(|host| self.crash(host, true));
            }
            _ => {
                self.note("a crash of a whole shard", shard.primary);
                shard.replicas.iter().chain([&shard.primary]).for_each(|&host| self.restart(host));
            }
        }
    }

    fn harm(&self, host: Host, harms: &[Harm], span: Duration) {
        harms.iter().for_each(|&harm| self.ledger.borrow_mut().harm(host, harm, span));
    }

    fn crash(&self, host: Host, loses_power: bool) {
        self.crash_for(host, loses_power, self.span());
    }

    fn crash_for(&self, host: Host, loses_power: bool, span: Duration) {
        let Some(member) = self.member(host) else { return };
        self.note(if loses_power { "a power cut" } else { "kill -9" }, host);
        if loses_power {
            host.power_off();
        } else {
            host.kill();
        }
        match loses_power && chance::one_in(2) {
            true => self.operator.platform().keep_away(member, span),
            false if chance::one_in(10) => self.operator.platform().evict(member),
            false => self.operator.platform().keep_down(member, span),
        }
        self.harm(host, &[Harm::Crash], Duration::ZERO);
        self.ledger.borrow_mut().look_at_files(host);
    }

    /// It comes back with its files, with older ones, with none but `nodes.conf`, or with none.
    pub(super) fn restart(&self, host: Host) {
        let backup = self.backups.borrow().get(&host).cloned();
        match (chance::within(0..=8), backup) {
            (8, _) if chance::one_in(2) => {
                self.crash(host, true);
                self.note("a restart without any file", host);
                host.set_files(Files::new());
                // It becomes a new node, for which the old one's keys would need a person.
                self.backups.borrow_mut().remove(&host);
                self.ledger.borrow_mut().look_at_files(host);
            }
            (0, _) => self.restart_with(host, "a restart without data", Files::new()),
            (1, Some(older)) => self.restart_with(host, "a restart with older files", older),
            (2 | 3, _) => self.crash(host, true),
            _ => self.crash(host, false),
        }
    }

    fn restart_with(&self, host: Host, what: &'static str, mut files: Files) {
        self.crash(host, true);
        self.note(what, host);
        files.retain(|name, _| !name.ends_with("nodes.conf"));
        files.extend(host.files().into_iter().filter(|(name, _)| name.ends_with("nodes.conf")));
        host.set_files(files);
        self.ledger.borrow_mut().look_at_files(host);
    }

    fn destroy(&self, host: Host) {
        let Some(member) = self.member(host) else { return };
        self.crash(host, chance::one_in(2));
        self.note("a lost volume", host);
        self.operator.platform().destroy(member);
        self.ledger.borrow_mut().look_at_files(host);
    }

    /// A replica needs all the data again, over a link that makes that take a while.
    pub(super) fn force_full_sync(&self, shard: &Shard) {
        let (primary, replica) = (shard.primary, shard.replica());
        match chance::within(0..=3) {
            0 => self.restart_with(replica, "a restart without data", Files::new()),
            1 => self.restart(primary),
            // It is back before it is missed.
            _ => self.crash_for(primary, true, chance::up_to(self.node_timeout() / 2)),
        }
        // Either of the two may be the primary by the time that both are back.
        let span = self.span_beyond_the_others(4 * self.node_timeout());
        let rate = chance::pick(&[1000, 3000]);
        for way in [[primary, replica], [replica, primary]] {
            self.trouble(Traffic::Replication, way, Trouble::Slow(rate), span);
        }
        self.harm(replica, &[Harm::Lag], span + Duration::from_secs(13));
    }

    pub(super) fn freeze(&self, host: Host) {
        let span = self.span();
        let thread = chance::pick(&[
            None,
            None,
            Some("data"),
            Some("cluster-bus"),
            Some("aof-write"),
            Some("aof-sync"),
        ]);
        self.freeze_for(host, thread, span);
    }

    pub(super) fn freeze_for(&self, host: Host, thread: Option<&'static str>, span: Duration) {
        self.note(if thread.is_some() { "a frozen thread" } else { "a frozen process" }, host);
        match thread {
            Some(name) => host.freeze_thread(name, span),
            None => host.freeze(span),
        }
        self.harm(host, &[Harm::Unseating, Harm::Backlog], span);
        if matches!(thread, None | Some("data")) {
            self.harm(host, &[Harm::Crash], Duration::ZERO);
            self.harm(host, &[Harm::Lag], span);
        }
    }

    fn break_disk(&self, host: Host) {
        let span = self.span();
        self.harm(host, &[Harm::Unseating, Harm::Backlog], span);
        match chance::within(0..=5) {
            4 => {
                self.note("a slow disk", host);
                let usual = self.operator.platform().setup.sync_time;
                let slow = self.node_timeout() / 2;
                host.disk_faults(|disk| disk.sync_time = slow);
                after(span, move || host.disk_faults(|disk| disk.sync_time = usual));
            }
            0 | 1 | 5 => {
                self.note("a stalled disk", host);
                host.disk_faults(|disk| disk.stalled_until = now() + span);
            }
            // A node whose disk fails while it starts rightly gives up, which would end the run.
            _ if !self.moments.has_started(host) => {}
            2 => {
                self.note("a full disk", host);
                host.disk_faults(|disk| disk.room = Some(chance::within(0..=500) as usize));
                after(span, move || host.disk_faults(|disk| disk.room = None));
            }
            _ => {
                self.note("a failed sync", host);
                host.disk_faults(|disk| disk.failing_syncs = chance::within(1..=2) as u32);
                after(span, move || host.disk_faults(|disk| disk.failing_syncs = 0));
            }
        }
    }

    fn trouble(&self, traffic: Traffic, [from, to]: [Host; 2], trouble: Trouble, span: Duration) {
        let fault = Fault { traffic, from, to, trouble };
        network::add(fault);
        after(span, move || network::mend(|other| *other == fault));
    }

    fn break_network(&self, host: Host) {
        use Traffic::{Bus, Clients, Replication};
        let span = self.span();
        let kinds = chance::pick(&[
            &[Bus][..],
            &[Bus],
            &[Replication],
            &[Bus, Replication],
            &[Bus, Replication],
            &[Clients],
        ]);
        let mut others = self.hosts();
        let spares_some = chance::one_in(4);
        others.retain(|&other| other != host && !(spares_some && chance::one_in(2)));
        let how = chance::pick(&[
            How::Cut,
            How::Cut,
            How::Cut,
            How::CutOneWay,
            How::Refuse,
            How::Refuse,
            How::Refuse,
            How::Reset,
            How::Lose,
            How::Delay,
        ]);
        self.note(how.name(), host);
        log::note(|| format!("  of {kinds:?} with {others:?}, for {span:?}"));
        let delay = chance::up_to(self.node_timeout());
        let (is_outward, resets_at) = (chance::one_in(2), chance::within(0..=2));
        for &traffic in kinds {
            for &other in if traffic == Clients { &[Host::OUTSIDE] } else { &others[..] } {
                let (out, back) = ([host, other], [other, host]);
                let both_ways =
                    |trouble| [out, back].map(|way| self.trouble(traffic, way, trouble, span));
                match how {
                    How::Cut => _ = both_ways(Trouble::Cut),
                    How::CutOneWay => self.trouble(
                        traffic,
                        if is_outward { out } else { back },
                        Trouble::Cut,
                        span,
                    ),
                    How::Refuse => _ = both_ways(Trouble::Reject),
                    How::Delay => _ = both_ways(Trouble::Late(delay)),
                    How::Reset => {}
                    How::Lose => network::lose_links(traffic, out),
                }
                if matches!(how, How::Refuse | How::Reset) {
                    network::reset_links(
                        traffic,
                        out,
                        [&out[..], &out[..1], &out[1..]][resets_at as usize],
                    );
                }
                // A link that is lost, or reset at one end, is found out only by its silence.
                let span = if matches!(how, How::Refuse | How::Reset | How::Lose) {
                    span + Duration::from_secs(14)
                } else {
                    span
                };
                match traffic {
                    Bus => out.into_iter().for_each(|end| self.harm(end, &[Harm::Unseating], span)),
                    Replication if how == How::Refuse => out
                        .into_iter()
                        .for_each(|end| self.harm(end, &[Harm::Lag, Harm::Disguise], span)),
                    Replication => self.harm(host, &[Harm::Lag], span),
                    Clients => {}
                }
            }
        }
    }
}
