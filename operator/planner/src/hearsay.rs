//! What the views say of each node, without the repeats.
//!
//! A cluster's views have as many lines as the square of its members, and nearly all agree. They are
//! read once, here, so that a decision need go back to them only for a node on which they differ.

use std::collections::BTreeMap;

use crate::{NodeId, Peer, View};

pub(crate) struct Hearsay<'a> {
    views: usize,
    nodes: BTreeMap<&'a NodeId, Mentions<'a>>,
}

struct Mentions<'a> {
    views: usize,
    lines: Vec<&'a Peer>,
}

impl<'a> Hearsay<'a> {
    pub fn of(views: impl Iterator<Item = &'a View>) -> Hearsay<'a> {
        let mut hearsay = Hearsay { views: 0, nodes: BTreeMap::new() };
        views.for_each(|view| hearsay.add(view));
        hearsay
    }

    /// Both sides are in order of id, so they are merged and nothing is looked up.
    fn add(&mut self, view: &'a View) {
        let (mut known, mut new) = (self.nodes.iter_mut().peekable(), Vec::new());
        for peer in view.nodes() {
            while known.next_if(|(id, _)| ***id < peer.id).is_some() {}
            let Some((_, mentions)) = known.next_if(|(id, _)| ***id == peer.id) else {
                new.push((&peer.id, Mentions { views: 1, lines: vec![peer] }));
                continue;
            };
            mentions.views += 1;
            if !mentions.lines.contains(&peer) {
                mentions.lines.push(peer);
            }
        }
        self.nodes.extend(new);
        self.views += 1;
    }

    /// Each line that some view has, in order of id.
    pub fn lines(&self) -> impl Iterator<Item = &'a Peer> {
        self.nodes.values().flat_map(|mentions| &mentions.lines).copied()
    }

    pub fn lines_on(&self, node: &NodeId) -> &[&'a Peer] {
        self.nodes.get(node).map_or(&[], |mentions| &mentions.lines)
    }

    /// The number of views that have a line on the node.
    pub fn renown(&self, node: &NodeId) -> usize {
        self.nodes.get(node).map_or(0, |mentions| mentions.views)
    }

    /// Whether every view has a line on the node, and this holds for each.
    pub fn is_unanimous(&self, node: &NodeId, holds: impl Fn(&Peer) -> bool) -> bool {
        self.nodes.get(node).is_some_and(|mentions| {
            mentions.views == self.views && mentions.lines.iter().all(|line| holds(line))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(lines: &[(&str, &str)]) -> View {
        let line = |(id, flags): &(&str, &str)| format!("{id} :0@0 {flags} - 0 0 0 connected\n");
        lines.iter().map(line).collect::<String>().parse().unwrap()
    }

    #[test]
    fn repeats_are_dropped_and_differences_and_gaps_are_kept() {
        let views = [
            view(&[("b", "myself"), ("c", "master"), ("d", "master")]),
            view(&[("a", "master"), ("b", "master"), ("d", "myself")]),
            view(&[("b", "master"), ("c", "myself"), ("d", "fail"), ("e", "master")]),
        ];
        let hearsay = Hearsay::of(views.iter());
        assert_eq!(hearsay.lines().map(|line| line.id.to_string()).collect::<String>(), "abcdde");
        let is_reached = |id: &str| hearsay.is_unanimous(&id.into(), |line| !line.is_unreachable);
        assert_eq!(["a", "b", "c", "d", "f"].map(is_reached), [false, true, false, false, false]);
    }
}
