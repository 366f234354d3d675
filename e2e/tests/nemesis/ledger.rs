//! The keys of one slot. A list names the writes that were applied, and so implies all other keys.

use std::collections::BTreeMap;

use slotwise_e2e::{Router, Value};

use crate::check::{self, Attempt, Promise};

/// The first three stay in the three shards, in order. The others are moved about.
pub const TAGS: [&str; 6] = ["{b}", "{c}", "{a}", "{f}", "{g}", "{d}"];

/// Keys that never change, and make syncs, loads and moves last long enough to be hit.
const BALLAST: u64 = 200;
/// Keys that are set and deleted in turn.
const ITEMS: u64 = 16;

pub struct Ledger {
    pub tag: &'static str,
    last_number: u64,
    /// The list as it was at the last rest.
    settled: Vec<u64>,
}

fn noise(seed: u64, length: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| rng.alphanumeric()).collect()
}

/// A third of the writes are a single command, which also passes while a slot is open.
fn is_transaction(number: u64) -> bool {
    !number.is_multiple_of(3)
}

impl Ledger {
    pub fn open(tag: &'static str, router: &mut Router) -> Ledger {
        let ledger = Ledger { tag, last_number: 0, settled: Vec::new() };
        let pairs =
            ledger.implied_by(&[]).into_iter().filter_map(|(key, value)| Some([key, value?]));
        let command: Vec<_> = ["MSET".into()].into_iter().chain(pairs.flatten()).collect();
        assert_eq!(router.call(&command).as_str(), Some("OK"));
        ledger
    }

    fn key(&self, name: &str, number: u64) -> String {
        format!("{}{name}{number}", self.tag)
    }

    fn list(&self) -> String {
        format!("{}list", self.tag)
    }

    /// The commands of a new write. The first gives its place in the list.
    pub fn next_write(&mut self) -> (u64, Vec<Vec<String>>) {
        self.last_number += 1;
        let number = self.last_number;
        let mut commands = vec![vec!["RPUSH".into(), self.list(), number.to_string()]];
        if is_transaction(number) {
            commands.extend([
                vec!["INCRBY".into(), self.key("sum", 0), number.to_string()],
                vec!["SET".into(), self.key("item", number % ITEMS), noise(number, 200)],
                vec!["DEL".into(), self.key("item", (number + ITEMS / 2) % ITEMS)],
            ]);
        }
        (number, commands)
    }

    fn implied_by(&self, list: &[u64]) -> BTreeMap<String, Option<String>> {
        let (mut items, mut sum) = ([None; ITEMS as usize], 0);
        for &number in list.iter().filter(|&&number| is_transaction(number)) {
            items[(number % ITEMS) as usize] = Some(number);
            items[((number + ITEMS / 2) % ITEMS) as usize] = None;
            sum += number;
        }
        let items =
            (0..).zip(items).map(|(n, item)| (self.key("item", n), item.map(|n| noise(n, 200))));
        let ballast = (0..BALLAST).map(|n| (self.key("ballast", n), Some(noise(n, 1000))));
        items.chain(ballast).chain([(self.key("sum", 0), Some(sum.to_string()))]).collect()
    }

    /// Reads the keys of a cluster at rest, and returns the promises that they break.
    pub fn audit(
        &mut self,
        router: &mut Router,
        attempts: &[Attempt],
        promise: &Promise,
    ) -> Vec<String> {
        let items = |reply: Value| reply.as_items().unwrap_or_else(|| panic!("{reply:?}")).to_vec();
        let list = items(router.call(&["LRANGE", &self.list(), "0", "-1"]));
        let list: Vec<u64> =
            list.iter().map(|item| item.as_str().unwrap().parse().unwrap()).collect();
        let mut faults = check::judge(&self.settled, &list, attempts, promise);

        let implied = self.implied_by(&list);
        let command: Vec<_> =
            ["MGET"].into_iter().chain(implied.keys().map(String::as_str)).collect();
        let found = items(router.call(&command));
        let wrong = implied
            .iter()
            .zip(&found)
            .filter(|((_, value), found)| value.as_deref() != found.as_str());
        faults.extend(wrong.take(3).map(|((key, value), found)| match (value, found.as_str()) {
            (None, _) => format!("the deleted key {key} is back"),
            (_, None) => format!("{key} is missing"),
            (Some(value), Some(found)) => {
                format!("{key} is {found:.20}, but the list implies {value:.20}")
            }
        }));
        self.settled = list;
        faults
    }
}
