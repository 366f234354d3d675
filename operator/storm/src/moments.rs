//! The rare moments at which faults do most harm. The nodes' logs give them away.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use slotwise_machines::{Host, log, now};
use tokio::sync::{Notify, oneshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Sync,
    Load,
    Recovery,
    Handover,
    Election,
    Victory,
    Move,
    Claim,
}

impl Moment {
    pub const ALL: [Moment; 8] = [
        Moment::Sync,
        Moment::Load,
        Moment::Recovery,
        Moment::Handover,
        Moment::Election,
        Moment::Victory,
        Moment::Move,
        Moment::Claim,
    ];

    /// Its entry in a tally once a fault has hit it, and how the line starts that announces it.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Moment::Sync => ("a fault during a full sync", "Receiving a snapshot"),
            Moment::Load => ("a fault during a load", "This is cluster node"),
            Moment::Recovery => ("a fault during a recovery", "Ready to accept"),
            Moment::Handover => ("a fault during a handover", "Pausing writes"),
            Moment::Election => ("a fault during an election", "Standing to replace"),
            Moment::Victory => ("a fault just after an election", "Taking over from"),
            Moment::Move => ("a fault during a move", "Receiving the slots"),
            Moment::Claim => ("a fault during a claim", "Taking the slots"),
        }
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }
}

#[derive(Default)]
pub(crate) struct Moments {
    /// The tag whose shard the nemesis keeps to.
    pub focus: Cell<usize>,
    came: Notify,
    awaited: RefCell<Vec<(Moment, oneshot::Sender<Host>)>>,
    last: Cell<Duration>,
    started: RefCell<BTreeSet<Host>>,
}

impl Moments {
    pub fn watch() -> Rc<Moments> {
        let moments = Rc::<Moments>::default();
        let watching = Rc::clone(&moments);
        log::watch(move |host, line| {
            if line == log::ENDED {
                watching.started.borrow_mut().remove(&host);
            }
            let Some(moment) = Moment::ALL.into_iter().find(|it| line.starts_with(it.words().1))
            else {
                return;
            };
            watching.last.set(now());
            watching.came.notify_waiters();
            watching.started.borrow_mut().extend((moment == Moment::Recovery).then_some(host));
            let mut awaited = watching.awaited.borrow_mut();
            awaited.extract_if(.., |(wanted, _)| *wanted == moment).for_each(|(_, waiter)| {
                let _ = waiter.send(host);
            });
        });
        moments
    }

    /// Gives the host on which it next comes, from now on.
    pub fn next(&self, moment: Moment) -> oneshot::Receiver<Host> {
        let (sender, receiver) = oneshot::channel();
        self.awaited.borrow_mut().push((moment, sender));
        receiver
    }

    pub async fn any(&self) {
        self.came.notified().await;
    }

    /// Whether a node runs there, and has loaded its data.
    pub fn has_started(&self, host: Host) -> bool {
        self.started.borrow().contains(&host)
    }

    pub fn time_since_last(&self) -> Duration {
        now() - self.last.get()
    }
}
