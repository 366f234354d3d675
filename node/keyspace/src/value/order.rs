//! A sequence with access by rank: a B-tree that counts, and whose clones share their nodes.

use std::sync::Arc;

use crate::prefetch::prefetch;

const WIDTH: usize = 64;

#[derive(Clone)]
pub struct Order<T> {
    len: usize,
    /// A copy of the first item, so that a search need not go down for it.
    first: Option<T>,
    node: Arc<Node<T>>,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Vec<T>),
    /// No child is empty.
    Inner(Vec<Order<T>>),
}

impl<T> Default for Order<T> {
    fn default() -> Self {
        Order { len: 0, first: None, node: Arc::new(Node::Leaf(Vec::new())) }
    }
}

impl<T: Clone> Node<T> {
    fn first(&self) -> Option<T> {
        match self {
            Node::Leaf(items) => items.first().cloned(),
            Node::Inner(children) => children.first()?.first.clone(),
        }
    }
}

impl<T: Clone> Order<T> {
    fn of(node: Node<T>) -> Order<T> {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Inner(children) => children.iter().map(|child| child.len).sum(),
        };
        Order { len, first: node.first(), node: Arc::new(node) }
    }

    fn width(&self) -> usize {
        match &*self.node {
            Node::Leaf(items) => items.len(),
            Node::Inner(children) => children.len(),
        }
    }

    fn changed_at(&mut self, rank: usize) {
        if rank == 0 {
            self.first = self.node.first();
        }
    }

    /// How many leading items satisfy `before`.
    pub fn partition_point(&self, before: &impl Fn(&T) -> bool) -> usize {
        match &*self.node {
            Node::Leaf(items) => {
                items.iter().step_by(4).for_each(|item| prefetch(item));
                items.partition_point(before)
            }
            Node::Inner(children) => {
                let starts_before = |child: &Order<T>| child.first.as_ref().is_some_and(before);
                let index = children[1..].partition_point(starts_before);
                let passed: usize = children[..index].iter().map(|child| child.len).sum();
                passed + children[index].partition_point(before)
            }
        }
    }

    /// The leaf that holds a rank, and the rank inside it.
    fn leaf(&self, rank: usize) -> (&[T], usize) {
        match &*self.node {
            Node::Leaf(items) => (items, rank),
            Node::Inner(children) => {
                let (index, rank) = locate(children, rank);
                children[index].leaf(rank)
            }
        }
    }

    /// The items from a rank on.
    pub fn rising(&self, mut rank: usize) -> impl Iterator<Item = &T> {
        let runs = std::iter::from_fn(move || {
            let (leaf, inside) = (rank < self.len).then(|| self.leaf(rank))?;
            rank += leaf.len() - inside;
            Some(&leaf[inside..])
        });
        runs.flatten()
    }

    /// The items below a rank, from the highest down.
    pub fn falling(&self, mut end: usize) -> impl Iterator<Item = &T> {
        let runs = std::iter::from_fn(move || {
            let (leaf, inside) = self.leaf(end.checked_sub(1)?);
            end -= inside + 1;
            Some(leaf[..=inside].iter().rev())
        });
        runs.flatten()
    }

    pub fn insert(&mut self, rank: usize, item: T) {
        if let Some(sibling) = self.insert_below(rank, item) {
            *self = Order::of(Node::Inner(vec![std::mem::take(self), sibling]));
        }
    }

    /// Returns the upper half if the node had to split.
    fn insert_below(&mut self, rank: usize, item: T) -> Option<Order<T>> {
        self.len += 1;
        let upper = match Arc::make_mut(&mut self.node) {
            Node::Leaf(items) => insert_or_split(items, rank, item).map(Node::Leaf),
            Node::Inner(children) => {
                let (index, rank) = locate(children, rank);
                let sibling = children[index].insert_below(rank, item);
                sibling.and_then(|new| insert_or_split(children, index + 1, new)).map(Node::Inner)
            }
        };
        self.changed_at(rank);
        let upper = Order::of(upper?);
        self.len -= upper.len;
        Some(upper)
    }

    pub fn remove(&mut self, rank: usize) -> T {
        let item = self.remove_below(rank);
        while let Node::Inner(children) = &*self.node
            && children.len() <= 1
        {
            *self = children.first().cloned().unwrap_or_default();
        }
        item
    }

    fn remove_below(&mut self, rank: usize) -> T {
        self.len -= 1;
        let item = match Arc::make_mut(&mut self.node) {
            Node::Leaf(items) => items.remove(rank),
            Node::Inner(children) => {
                let (index, rank) = locate(children, rank);
                let item = children[index].remove_below(rank);
                tidy(children, index);
                item
            }
        };
        self.changed_at(rank);
        item
    }
}

/// Drops a child that has become empty, or joins it to its neighbour if both are small.
fn tidy<T: Clone>(children: &mut Vec<Order<T>>, index: usize) {
    let lower = index.saturating_sub(1);
    let is_small = |upper: &Order<T>| children[lower].width() + upper.width() <= WIDTH / 2;
    if children[index].len == 0 {
        children.remove(index);
    } else if children.get(lower + 1).is_some_and(is_small) {
        let upper = children.remove(lower + 1);
        children[lower].len += upper.len;
        match (Arc::make_mut(&mut children[lower].node), Arc::unwrap_or_clone(upper.node)) {
            (Node::Leaf(ours), Node::Leaf(theirs)) => ours.extend(theirs),
            (Node::Inner(ours), Node::Inner(theirs)) => ours.extend(theirs),
            _ => unreachable!("siblings have one height"),
        }
    }
}

/// The child that holds a rank, or the last one for the rank after the end.
fn locate<T>(children: &[Order<T>], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while index + 1 < children.len() && rank >= children[index].len {
        rank -= children[index].len;
        index += 1;
    }
    (index, rank)
}

fn insert_or_split<T>(items: &mut Vec<T>, index: usize, item: T) -> Option<Vec<T>> {
    if items.len() == items.capacity() {
        items.reserve_exact(8);
    }
    items.insert(index, item);
    (items.len() >= WIDTH).then(|| {
        let upper = items.split_off(WIDTH / 2);
        items.shrink_to_fit();
        upper
    })
}
