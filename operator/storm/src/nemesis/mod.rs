//! Chooses what happens in a round. It keeps to one shard, so that its faults meet.

mod faults;
mod plans;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use slotwise_host::Instant;
use slotwise_host::time::{sleep, sleep_until, timeout};
use slotwise_machines::{Files, Host, chance, log};
use slotwise_planner::{MemberId, Report};

use self::faults::Kind;
use crate::clients;
use crate::ledger::Ledger;
use crate::moments::{Moment, Moments};
use crate::operator::question;
use crate::{Operator, Shared, Tally};

pub(crate) struct Nemesis {
    operator: Operator,
    ledger: Shared<Ledger>,
    moments: Rc<Moments>,
    tally: Shared<Tally>,
    /// Half of a run's faults are of one kind, so that rare runs of the same kind are common.
    favourite: Kind,
    /// When the last of its faults will have been mended.
    calm_at: Cell<Instant>,
    /// Whether the next fault is to end after all the others.
    must_outlast: Cell<bool>,
    /// Each machine's files at some earlier time.
    backups: RefCell<BTreeMap<Host, Files>>,
}

/// A shard as the nemesis finds it.
struct Shard {
    primary: Host,
    replicas: Vec<Host>,
}

impl Shard {
    fn replica(&self) -> Host {
        chance::any(&self.replicas).unwrap_or(self.primary)
    }

    fn any(&self) -> Host {
        if chance::one_in(2) { self.primary } else { self.replica() }
    }
}

impl Nemesis {
    pub fn new(
        operator: &Operator,
        ledger: &Shared<Ledger>,
        moments: &Rc<Moments>,
        tally: &Shared<Tally>,
    ) -> Nemesis {
        operator.make_mortal();
        Nemesis {
            operator: operator.clone(),
            ledger: ledger.clone(),
            moments: moments.clone(),
            tally: tally.clone(),
            favourite: Kind::random(),
            calm_at: Cell::new(Instant::now()),
            must_outlast: Cell::new(false),
            backups: RefCell::default(),
        }
    }

    pub async fn round(&self) {
        self.moments.focus.set(chance::pick(&[0, 0, 1, 2, 3]));
        sleep(Duration::from_millis(200)).await;
        let hosts = self.hosts();
        let backups = hosts.into_iter().filter(|_| chance::one_in(2)).map(|it| (it, it.files()));
        self.backups.borrow_mut().extend(backups);
        sleep(Duration::from_millis(200)).await;
        if chance::one_in(6) {
            self.planned_round().await;
        } else if chance::one_in(12) && self.can_elect() {
            self.lone_hang().await;
        } else {
            self.ledger.borrow_mut().expect_faults();
            for _ in 0..chance::within(1..=3) {
                self.strike().await;
                if chance::one_in(2) {
                    self.stir(&self.shard().await).await;
                }
                sleep(self.pause()).await;
            }
        }
        self.must_outlast.set(false);
        sleep_until(self.calm_at.get()).await;
    }

    fn can_elect(&self) -> bool {
        let goal = self.operator.goal();
        goal.shards > 2 && goal.replicas_per_shard > 0
    }

    /// With nothing else wrong, a primary that stands still must be replaced in good time.
    async fn lone_hang(&self) {
        self.ledger.borrow_mut().expect_faults();
        let (primary, span) = (self.shard().await.primary, 4 * self.node_timeout());
        self.freeze_for(
            primary,
            chance::pick(&[None, Some("data")]),
            self.span_beyond_the_others(span),
        );
        sleep(span - self.node_timeout() / 2).await;
        let successor = self.shard().await.primary;
        assert!(successor != primary, "HUNG: {primary:?} stands still, and is not replaced");
        self.note("a hung primary that was replaced", primary);
    }

    async fn strike(&self) {
        let shard = self.shard().await;
        match chance::within(0..=11) {
            0..=5 => self.ambush(chance::pick(&Moment::ALL), &shard).await,
            6..=8 => self.fault(shard.any()),
            9 => self.fault(chance::pick(&self.hosts())),
            10 => self.hand_over(&shard).await,
            _ => self.fault_of_many(&shard),
        }
    }

    /// Brings a rare moment about, and strikes in the middle of it.
    async fn ambush(&self, moment: Moment, shard: &Shard) {
        let coming = self.moments.next(moment);
        match moment {
            Moment::Sync => self.force_full_sync(shard),
            Moment::Load | Moment::Recovery => self.restart(shard.any()),
            Moment::Handover => self.hand_over(shard).await,
            Moment::Election | Moment::Victory if chance::one_in(3) => self.hand_over(shard).await,
            Moment::Election | Moment::Victory => {
                // A short fault would bring no election.
                self.calm_at.set(self.calm_at.get().max(Instant::now() + 2 * self.node_timeout()));
                self.must_outlast.set(true);
                if chance::one_in(3) {
                    self.freeze(shard.primary)
                } else {
                    self.fault(shard.primary)
                }
            }
            Moment::Move | Moment::Claim => self.move_atomically(shard).await,
        }
        let patience = (self.calm_at.get() - Instant::now()) + self.node_timeout();
        let Some(Ok(host)) = timeout(patience, coming).await else { return };
        self.take_aim(moment, host).await;
        self.note(moment.name(), host);
        self.must_outlast.set(chance::one_in(3));
        match chance::within(0..=9) {
            0..=2 => self.restart(host),
            3 | 4 => self.fault(host),
            5 => self.fault(chance::pick(&self.operator.shard_of(host))),
            6 => self.fault(shard.primary),
            _ => {
                sleep(self.pause() / 4).await;
                self.hand_over(&self.shard().await).await
            }
        }
    }

    /// Lets a moment go on for a packet or two, into one of its syncs, or for a few writes.
    async fn take_aim(&self, moment: Moment, host: Host) {
        let latency = self.operator.platform().setup.latency;
        match chance::within(0..=3) {
            // These two last for seconds: a sync over a slow link, and the start of a reign.
            1.. if moment == Moment::Sync => sleep(chance::up_to(3 * self.node_timeout())).await,
            2 if moment == Moment::Victory => sleep(chance::up_to(self.node_timeout())).await,
            0 => sleep(chance::up_to(latency * chance::pick(&[0, 1, 3]))).await,
            1 => sleep(chance::up_to(self.node_timeout() / 2)).await,
            _ => {
                for _ in 0..chance::pick(&[1, 2, 2, 3, 4]) {
                    timeout(Duration::from_millis(100), host.next_sync()).await;
                }
            }
        }
    }

    fn note(&self, what: &'static str, host: Host) {
        log::note(|| format!("NEMESIS: {what}, {host:?}"));
        self.tally.borrow_mut().insert(what);
    }

    fn node_timeout(&self) -> Duration {
        self.operator.platform().setup.node_timeout
    }

    fn pause(&self) -> Duration {
        chance::up_to(self.node_timeout() * chance::pick(&[1, 10, 100, 250]) / 100)
    }

    /// How long a fault lasts.
    fn span(&self) -> Duration {
        let span = chance::up_to(self.node_timeout() * chance::pick(&[1, 1, 5, 20, 30, 50]) / 10);
        // Now and then it outlasts the pause for a manual failover.
        let span = if chance::one_in(60) { span + Duration::from_secs(10) } else { span };
        // What broke first is then back first, with the oldest data.
        if self.must_outlast.take() || chance::one_in(5) {
            return self.span_beyond_the_others(span);
        }
        self.calm_at.set(self.calm_at.get().max(Instant::now() + span));
        span
    }

    fn span_beyond_the_others(&self, extra: Duration) -> Duration {
        self.calm_at.set(self.calm_at.get().max(Instant::now()) + extra);
        self.calm_at.get() - Instant::now()
    }

    fn hosts(&self) -> Vec<Host> {
        let hosts: Vec<Host> = self.operator.platform().hosts().values().copied().collect();
        if hosts.is_empty() { vec![Host::add()] } else { hosts }
    }

    fn member(&self, host: Host) -> Option<MemberId> {
        self.operator.platform().hosts().iter().find(|(_, its)| **its == host).map(|(&id, _)| id)
    }

    async fn reports(&self) -> Vec<(Host, Report)> {
        let running = self.operator.platform().running();
        let ask = async |(_, host)| {
            let answer = timeout(Duration::from_millis(150), question(host)).await;
            Some((host, answer?.ok()?.1))
        };
        futures_util::future::join_all(running.into_iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    async fn shard(&self) -> Shard {
        let (slot, reports) = (clients::slot_of(self.moments.focus.get()), self.reports().await);
        let owners = reports.iter().flat_map(|(host, report)| {
            let owner = report.view.nodes().find(|peer| peer.owns(slot))?;
            let is_myself = owner.id == report.view.myself().id;
            let named = || Host::named(&owner.address?.ip().to_string());
            Some((owner.config_epoch, if is_myself { *host } else { named()? }))
        });
        let primary = owners.max().map_or_else(|| chance::pick(&self.hosts()), |(_, host)| host);
        let mut replicas = self.operator.shard_of(primary);
        replicas.retain(|&host| host != primary);
        Shard { primary, replicas }
    }
}
