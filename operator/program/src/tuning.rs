//! Finds the directives in which a running member differs from the spec.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use slotwise_settings::{Directive, Settings};

use crate::directives::Flags;
use crate::node::Node;

pub struct Tuning {
    wanted: Settings,
    /// Directives that no spec has named are left to whoever sets them by hand.
    names: BTreeSet<String>,
}

impl Tuning {
    /// `flags` are what a member would be started with now.
    pub fn new(flags: &Flags, tuned_before: &BTreeSet<String>) -> Result<Tuning> {
        let names = flags.live_names().map(String::from).chain(tuned_before.iter().cloned());
        let wanted = Settings::from_arguments(flags.arguments())?.settings;
        Ok(Tuning { wanted, names: names.collect() })
    }

    pub fn into_names(self) -> BTreeSet<String> {
        self.names
    }

    /// The values that are due, where the node has others.
    pub async fn drift(
        &self,
        node: &mut Node,
        started_with: &Flags,
    ) -> Result<BTreeMap<String, String>> {
        let mut names: BTreeSet<&str> = self.names.iter().map(String::as_str).collect();
        started_with.live_names().for_each(|name| _ = names.insert(name));
        let Some(mut values) = node.directives(&names).await? else { return Ok(BTreeMap::new()) };
        let difference = |name: &str| {
            let directive = Directive::find(name).ok()?;
            // A node that does not know a directive is as good as one that has its default.
            let present =
                values.remove(name).unwrap_or_else(|| directive.get(&Settings::default()));
            let due = directive.get(&self.wanted);
            (present != due).then(|| (name.into(), due))
        };
        Ok(names.into_iter().filter_map(difference).collect())
    }
}
