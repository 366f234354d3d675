//! What goes wrong with processes, disks and the network. Each fault mends itself in time.

use std::time::Duration;

use slotwise_host::task;
use slotwise_host::time::sleep;
use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Files, Host, chance, now};

use super::{Nemesis, Shard};
use crate::ledger::Harm;

fn after(span: Duration, act: impl FnOnce() + 'static) {
    task::spawn(async move {
        sleep(span).await;
        act();
    });
}

impl Nemesis {
    pub(super) fn fault(&self, host: Host) {
        match chance::within(0..=19) {
            0..=6 => self.restart(host),
            7 => self.destroy(host),
            8..=10 => self.freeze(host),
            11..=13 => self.break_disk(host),
            _ => self.break_network(host),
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
        let Some(member) = self.member(host) else { return };
        self.note(if loses_power { "a power cut" } else { "kill -9" }, host);
        if loses_power {
            host.power_off();
        } else {
            host.kill();
        }
        let span = self.span();
        match loses_power && chance::one_in(2) {
            true => self.operator.platform().keep_away(member, span),
            false if chance::one_in(10) => self.operator.platform().evict(member),
            false => self.operator.platform().keep_down(member, span),
        }
        self.harm(host, &[Harm::Crash], Duration::ZERO);
        self.ledger.borrow_mut().look_at_files(host);
    }

    /// It comes back with its files, with older ones, or with none but `nodes.conf`.
    pub(super) fn restart(&self, host: Host) {
        let backup = self.backups.borrow().get(&host).cloned();
        match (chance::within(0..=7), backup) {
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
        self.ledger.borrow_mut().catch_up();
    }

    /// A replica needs all the data again, over a link that makes that take a while.
    pub(super) fn force_full_sync(&self, shard: &Shard) {
        let (primary, replica) = (shard.primary, shard.replica());
        let span = self.span() + 4 * self.node_timeout();
        self.trouble(Traffic::Replication, [primary, replica], Trouble::Slow(5000), span);
        self.harm(replica, &[Harm::Lag], span + Duration::from_secs(13));
        match chance::one_in(2) {
            true => self.restart(primary),
            false => self.restart_with(replica, "a restart without data", Files::new()),
        }
    }

    fn freeze(&self, host: Host) {
        let span = self.span();
        let thread =
            chance::pick(&[None, None, Some("data"), Some("cluster-bus"), Some("aof-write")]);
        self.note(if thread.is_some() { "a frozen thread" } else { "a frozen process" }, host);
        match thread {
            Some(name) => host.freeze_thread(name, span),
            None => host.freeze(span),
        }
        self.harm(host, &[Harm::Unseating], span);
        if matches!(thread, None | Some("data")) {
            self.harm(host, &[Harm::Crash], Duration::ZERO);
            self.harm(host, &[Harm::Lag], span);
        }
    }

    fn break_disk(&self, host: Host) {
        let span = self.span();
        self.harm(host, &[Harm::Unseating], span);
        match chance::within(0..=3) {
            0 | 1 => {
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
        let how = chance::within(0..=7);
        self.note(
            ["a cut", "a cut one way", "refused links", "reset links", "lost links"]
                [[0, 0, 0, 1, 2, 2, 3, 4][how as usize]],
            host,
        );
        let (is_outward, resets_at) = (chance::one_in(2), chance::within(0..=2));
        for &traffic in kinds {
            for &other in if traffic == Clients { &[Host::OUTSIDE] } else { &others[..] } {
                let (out, back) = ([host, other], [other, host]);
                let both_ways =
                    |trouble| [out, back].map(|way| self.trouble(traffic, way, trouble, span));
                match how {
                    0..=2 => _ = both_ways(Trouble::Cut),
                    3 => self.trouble(
                        traffic,
                        if is_outward { out } else { back },
                        Trouble::Cut,
                        span,
                    ),
                    4 | 5 => _ = both_ways(Trouble::Reject),
                    6 => {}
                    _ => network::lose_links(traffic, out),
                }
                if (4..=6).contains(&how) {
                    network::reset_links(
                        traffic,
                        out,
                        [&out[..], &out[..1], &out[1..]][resets_at as usize],
                    );
                }
                // A link that is lost, or reset at one end, is found out only by its silence.
                let span = if how >= 4 { span + Duration::from_secs(14) } else { span };
                match traffic {
                    Bus => out.into_iter().for_each(|end| self.harm(end, &[Harm::Unseating], span)),
                    Replication if (4..=5).contains(&how) => out
                        .into_iter()
                        .for_each(|end| self.harm(end, &[Harm::Lag, Harm::Disguise], span)),
                    Replication => self.harm(host, &[Harm::Lag], span),
                    Clients => {}
                }
            }
        }
    }
}
