//! Real nodes under the real planner, on simulated machines, judged by what their clients saw.
//!
//! A seed chooses a cluster and its settings. Clients then write to it for a round or two. In
//! each, the nemesis makes planned changes or breaks things, everything is mended, and the audit
//! demands a cluster that serves, with equal copies. The ledger judges every loss as it is noticed.

mod audit;
mod clients;
mod ledger;
mod moments;
mod nemesis;
mod operator;
mod platform;
mod setup;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use slotwise_machines::{chance, log, now};

pub use crate::moments::Moment;
pub use crate::operator::{Operator, question};
pub use crate::platform::Platform;
pub use crate::setup::Setup;
use crate::{clients::Clients, ledger::Ledger, moments::Moments, nemesis::Nemesis};

/// Most seeds are short. A second round meets the terms and the files that the first has left.
const ROUNDS: [usize; 4] = [1, 1, 1, 2];

/// The names of the faults, moments and steps that a run went through.
pub type Tally = BTreeSet<&'static str>;

type Shared<T> = Rc<RefCell<T>>;

#[derive(Clone, Copy, Default)]
pub struct Storm {
    pub prints: bool,
    /// A guard that the nodes are to do without.
    pub disabled: Option<&'static str>,
}

impl Storm {
    /// Panics if a promise is broken. Gives the tally, and how long the run took on its own clock.
    pub fn run(self, seed: u64) -> (Tally, Duration) {
        slotwise_machines::run(seed, async move {
            if self.prints {
                log::print_from_now_on();
            }
            self.disabled.into_iter().for_each(slotwise_machines::disable);
            (blow(Setup::random()).await, now())
        })
    }
}

async fn blow(setup: Setup) -> Tally {
    log::note(|| format!("{setup:?}"));
    let tally = Shared::<Tally>::default();
    let operator = Operator::start(setup.clone());
    let ledger = Ledger::keep(&operator);
    let moments = Moments::watch();
    operator.converge().await;
    let clients = Clients::start(&operator, &ledger, &moments).await;
    let nemesis = Nemesis::new(&operator, &ledger, &moments, &tally);
    for _ in 0..chance::pick(&ROUNDS) {
        nemesis.round().await;
        audit::audit(&operator, &ledger, &clients).await;
    }
    let mut tally = tally.take();
    tally.extend(operator.tally().into_iter().chain(ledger.borrow().tally()));
    tally
}
