//! The source's side of a move: the task that carries an export from its first key to its end.

mod courier;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_bus::{Member, NodeId};
use slotwise_commands::Store;
use slotwise_host::{Instant, task, time};
use slotwise_keyspace::{Batch, Cursor};
use slotwise_settings::Settings;
use slotwise_slot::SlotSet;
use slotwise_tls::Tls;
use tokio::sync::Notify;

use self::courier::Courier;
use crate::cluster::{self, ClusterSide};
use crate::execution::consequences::update_recording;
use crate::execution::effects;
use crate::moves::export::{self, Doubt, Phase, Verdict};
use crate::moves::record::Ending;
use crate::moves::{Ledger, Moves, leftovers};
use crate::node::{Node, Shared};
use crate::persistence::snapshot::{self, STEP};

const POLL: Duration = Duration::from_millis(20);
/// How long the target is given to answer when it is told that the source has let go.
const FAREWELL: Duration = Duration::from_millis(500);

pub fn start(
    shared: Shared,
    name: String,
    slots: SlotSet,
    target: NodeId,
    courier: Courier,
    bell: Arc<Notify>,
) {
    task::spawn(Mover { shared, name, slots, target, courier, cursor: None, bell }.run());
}

pub fn dispatch(
    store: &Store,
    cluster: &ClusterSide,
    tls: &Tls,
    settings: &Settings,
    target: &Member,
    bell: &Arc<Notify>,
) -> Courier {
    let secured = settings.tls_replication.then(|| tls.clone());
    let port = cluster.bus.inspect(|view| view.port(target, secured.is_some()));
    let address = (target.address.host.to_string(), port);
    Courier::start(
        address,
        secured,
        settings,
        snapshot::kept_usage(store, settings),
        Arc::clone(bell),
    )
}

struct Mover {
    shared: Shared,
    name: String,
    slots: SlotSet,
    target: NodeId,
    courier: Courier,
    cursor: Option<Cursor>,
    bell: Arc<Notify>,
}

impl Mover {
    async fn run(mut self) {
        let ending = match self.copy().await {
            Ok(()) => self.switch().await,
            Err(ending) => ending,
        };
        self.shared.with(|node| {
            self.tally(&mut node.moves);
            export::end(
                &mut node.moves,
                &node.history,
                &mut node.clients,
                cluster::side(&node.cluster),
                &node.settings,
                &self.name,
                ending,
            );
            update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        });
        if let Some(cursor) = self.cursor.take() {
            super::snapshot::abandon(self.shared, cursor);
        }
    }

    /// Ends with the writes held, and all of them safe in the target's shard.
    async fn copy(&mut self) -> Result<(), Ending> {
        let (name, slots, target) = (self.name.clone(), self.slots.to_string(), self.target);
        let source = self.shared.with(|node| cluster::side(&node.cluster).routing.my_id());
        self.call(&["BEGIN", &name, source.as_str(), target.as_str(), &slots]).await?;
        // A new shard has none of the application's functions. Those that it has are left alone.
        for library in self.shared.with(|node| node.scripting.library_sources()) {
            self.courier.offer(&[b"FUNCTION", b"LOAD", &library]);
        }
        self.enter(Phase::Preparing, "waiting-to-snapshot");
        self.work_until(|mover, node| {
            mover.cursor = Some(node.store.keyspace.open_snapshot(&mover.slots)?);
            export::enter(
                &mut node.moves,
                &mut node.clients,
                &mover.name,
                Phase::Copying,
                "snapshotting",
            );
            mover.bell.notify_one();
            Some(())
        })
        .await?;
        self.work_until(|mover, _| mover.cursor.is_none().then_some(())).await?;
        self.enter(Phase::Copying, "replicating");
        for round in 1.. {
            let is_level = self.call(&["SYNC"]).await? == "OK";
            let is_close = self.courier.status.backlog.load(Relaxed) < STEP || round >= 3;
            if is_level && is_close && self.try_holding().await? {
                break;
            }
        }
        Ok(())
    }

    async fn try_holding(&mut self) -> Result<bool, Ending> {
        let started = Instant::now();
        self.enter(Phase::Holding, "failover-paused");
        self.shared.with(|node| self.step(&mut node.ledger()))?;
        self.courier.call(&["CLUSTER", "IMPORTSLOTS", "SYNC"]);
        self.work_until(|mover, node| {
            let is_leaving = node.pause.holds_writes() || node.shutdown.is_under_way();
            export::judge_hold(
                &mut node.moves,
                &mut node.clients,
                &mover.name,
                started,
                mover.courier.take_answer(),
                is_leaving,
            )
        })
        .await
    }

    /// Has the target take the slots, and lets writes go on only when it is certain whose they are.
    async fn switch(&mut self) -> Ending {
        // Should this node restart, it must know that a claim may be on its way.
        let noted = self.shared.with(|node| {
            leftovers::cede(&node.store, cluster::side(&node.cluster), &self.slots);
            cluster::side(&node.cluster).bus.save()
        });
        if let Err(error) = noted {
            return Ending::Failed(format!("cannot save nodes.conf: {error}"));
        }
        self.courier.call(&["CLUSTER", "IMPORTSLOTS", "TAKE"]);
        let mut doubt = Doubt::default();
        loop {
            if let Some(ending) = self.shared.with(|node| {
                effects::catch_up(node);
                let tls = node.tls.clone();
                self.judge(&mut node.ledger(), &tls, &mut doubt)
            }) {
                if matches!(ending, Ending::Success) {
                    self.let_go().await;
                }
                return ending;
            }
            self.rest().await;
        }
    }

    /// The target shows the keys once it has heard this, so the move is not done before.
    async fn let_go(&mut self) {
        self.courier.call(&["CLUSTER", "ENDIMPORT", &self.name, &self.slots.to_string(), "DONE"]);
        let asked = Instant::now();
        while self.courier.take_answer().as_deref() != Some("TAKEN")
            && self.courier.failure().is_none()
            && asked.elapsed() < FAREWELL
        {
            self.rest().await;
        }
    }

    fn judge(&mut self, ledger: &mut Ledger, tls: &Tls, doubt: &mut Doubt) -> Option<Ending> {
        let (failure, answer) = (self.courier.failure(), self.courier.take_answer());
        let record = &ledger.moves.export(&self.name).record;
        match export::judge_switch(ledger.store, ledger.cluster, record, doubt, failure, answer) {
            Verdict::Ended(ending) => return Some(ending),
            Verdict::Ask(target) => {
                self.tally(ledger.moves);
                self.courier = dispatch(
                    ledger.store,
                    ledger.cluster,
                    tls,
                    ledger.settings,
                    &target,
                    &self.bell,
                );
                self.courier.call(&["CLUSTER", "ENDIMPORT", &self.name, &self.slots.to_string()]);
            }
            Verdict::Wait => {}
        }
        None
    }

    async fn call(&mut self, words: &[&str]) -> Result<String, Ending> {
        self.courier.call(&[&["CLUSTER", "IMPORTSLOTS"], words].concat());
        self.work_until(|mover, _| mover.courier.take_answer()).await
    }

    /// Keeps keys and changes flowing until `probe` finds something.
    async fn work_until<T>(
        &mut self,
        mut probe: impl FnMut(&mut Mover, &mut Node) -> Option<T>,
    ) -> Result<T, Ending> {
        loop {
            if let Some(found) = self
                .shared
                .with(|node| self.step(&mut node.ledger()).map(|()| probe(self, node)))?
            {
                return Ok(found);
            }
            self.rest().await;
        }
    }

    async fn rest(&self) {
        let _ = time::timeout(POLL, self.bell.notified()).await;
        task::yield_now().await;
    }

    fn step(&mut self, ledger: &mut Ledger) -> Result<(), Ending> {
        export::check(ledger.moves, ledger.cluster, &self.name, self.courier.failure())?;
        let status = &self.courier.status;
        let mut batch = Batch::default();
        if let Some(cursor) = self.cursor.take() {
            let budget = if status.backlog.load(Relaxed) < STEP { STEP } else { 0 };
            (batch, self.cursor) = ledger.store.keyspace.advance(cursor, budget);
            if budget > 0 {
                self.bell.notify_one();
            }
        }
        self.courier.carry(batch, std::mem::take(&mut ledger.moves.export(&self.name).changes));
        status.rate.store(
            export::pace(
                ledger.moves,
                ledger.clients,
                ledger.settings,
                &self.name,
                status.backlog.load(Relaxed),
            ),
            Relaxed,
        );
        self.tally(ledger.moves);
        Ok(())
    }

    fn tally(&self, moves: &mut Moves) {
        let (status, record) = (&self.courier.status, &mut moves.export(&self.name).record);
        record.backlog = status.backlog.load(Relaxed);
        record.advance_to(
            record.keys.max(status.keys.load(Relaxed)),
            record.bytes.max(status.bytes.load(Relaxed)),
        );
    }

    fn enter(&self, phase: Phase, state: &'static str) {
        self.shared.with(|node| {
            export::enter(&mut node.moves, &mut node.clients, &self.name, phase, state)
        });
    }
}
