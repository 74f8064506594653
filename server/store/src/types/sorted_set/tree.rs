//! A sequence in a counted B-tree: insertion, removal and access by rank, and binary search, in logarithmic time.

use std::ops::Range;

/// A leaf grows by this many items at a time, so that its room is nearly all used.
const LEAF_GROWTH: usize = 8;

pub(super) const LEAF_ITEMS: usize = 128;

/// A leaf holds at most `LEAF` items, and a branch `BRANCH` nodes.
#[derive(Clone, Default)]
pub(super) struct Tree<T, const LEAF: usize = LEAF_ITEMS, const BRANCH: usize = 32> {
    root: Node<T, LEAF, BRANCH>,
}

/// Only the root may be empty. All leaves are equally deep.
#[derive(Clone)]
struct Node<T, const LEAF: usize, const BRANCH: usize> {
    /// A copy of the first item below, so that a search reads no node that it does not enter.
    first: T,
    len: usize,
    content: Content<T, LEAF, BRANCH>,
}

#[derive(Clone)]
enum Content<T, const LEAF: usize, const BRANCH: usize> {
    Items(Vec<T>),
    Nodes(Vec<Node<T, LEAF, BRANCH>>),
}

impl<T: Default, const LEAF: usize, const BRANCH: usize> Default for Node<T, LEAF, BRANCH> {
    fn default() -> Self {
        Self { first: T::default(), len: 0, content: Content::Items(Vec::new()) }
    }
}

impl<T: Copy + Default, const LEAF: usize, const BRANCH: usize> Tree<T, LEAF, BRANCH> {
    pub(super) fn from_slice(items: &[T]) -> Self {
        Self::from_leaves(items.chunks(LEAF).map(<[T]>::to_vec))
    }

    /// From exactly `len` items.
    pub(super) fn from_items(mut items: impl Iterator<Item = T>, len: usize) -> Self {
        Self::from_leaves((0..len).step_by(LEAF).map(|start| {
            let mut leaf = Vec::with_capacity(LEAF.min(len - start));
            leaf.extend(items.by_ref().take(LEAF));
            leaf
        }))
    }

    fn from_leaves(leaves: impl Iterator<Item = Vec<T>>) -> Self {
        let mut level: Vec<_> = leaves.map(|items| Node::new(Content::Items(items))).collect();
        while level.len() > 1 {
            let (parents, mut nodes) = (level.len().div_ceil(BRANCH), level.into_iter());
            level = (0..parents).map(|_| Node::new(Content::Nodes(nodes.by_ref().take(BRANCH).collect()))).collect();
        }
        Self { root: level.pop().unwrap_or_default() }
    }

    /// The number of leading items that satisfy `is_before`, which must hold for all of them and for no other.
    #[inline]
    pub(super) fn partition_point(&self, mut is_before: impl FnMut(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match &node.content {
                Content::Items(items) => return rank + items.partition_point(is_before),
                Content::Nodes(nodes) => {
                    let index = nodes[1..].partition_point(|node| is_before(&node.first));
                    rank += nodes[..index].iter().map(|node| node.len).sum::<usize>();
                    node = &nodes[index];
                }
            }
        }
    }

    /// The leaf that holds this rank, and the item's index there.
    #[inline]
    fn leaf(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match &node.content {
                Content::Items(items) => return (items, rank),
                Content::Nodes(nodes) => node = &nodes[Node::descend(nodes, &mut rank)],
            }
        }
    }

    /// The items with these ranks, which are all below the length.
    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        Runs { tree: self, ranks }.flatten()
    }

    /// Gives the item this rank, which is at most the length.
    pub(super) fn insert(&mut self, rank: usize, item: T) {
        self.root.insert(rank, item);
        if let Some(upper) = self.root.split_if_full() {
            self.root = Node::new(Content::Nodes(vec![std::mem::take(&mut self.root), upper]));
        }
    }

    /// Removes the items with these ranks, which are all below the length.
    pub(super) fn remove(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        self.root.remove(ranks);
        while let Content::Nodes(nodes) = &mut self.root.content
            && nodes.len() <= 1
        {
            self.root = nodes.pop().unwrap_or_default();
        }
    }
}

impl<T: Copy + Default, const LEAF: usize, const BRANCH: usize> Node<T, LEAF, BRANCH> {
    fn new(content: Content<T, LEAF, BRANCH>) -> Self {
        let mut node = Self { content, ..Self::default() };
        node.recount();
        node
    }

    fn recount(&mut self) {
        self.len = match &self.content {
            Content::Items(items) => items.len(),
            Content::Nodes(nodes) => nodes.iter().map(|node| node.len).sum(),
        };
        self.record_first();
    }

    #[inline]
    fn record_first(&mut self) {
        let first = match &self.content {
            Content::Items(items) => items.first(),
            Content::Nodes(nodes) => nodes.first().map(|node| &node.first),
        };
        self.first = first.copied().unwrap_or_default();
    }

    /// The index of the node that holds a rank, which becomes the rank within that node. The end is in the last.
    #[inline]
    fn descend(nodes: &[Self], rank: &mut usize) -> usize {
        let mut index = 0;
        while index + 1 < nodes.len() && *rank >= nodes[index].len {
            *rank -= nodes[index].len;
            index += 1;
        }
        index
    }

    fn insert(&mut self, mut rank: usize, item: T) {
        self.len += 1;
        if rank == 0 {
            self.first = item;
        }
        match &mut self.content {
            Content::Items(items) => {
                if items.len() == items.capacity() {
                    items.reserve_exact(LEAF_GROWTH);
                }
                items.insert(rank, item);
            }
            Content::Nodes(nodes) => {
                let index = Self::descend(nodes, &mut rank);
                nodes[index].insert(rank, item);
                if let Some(upper) = nodes[index].split_if_full() {
                    nodes.insert(index + 1, upper);
                }
            }
        }
    }

    /// Keeps the lower half of a node that holds too much, and returns the upper one.
    #[inline]
    fn split_if_full(&mut self) -> Option<Self> {
        fn upper_half<E>(all: &mut Vec<E>) -> Vec<E> {
            let upper = all.split_off(all.len() / 2);
            all.shrink_to_fit();
            upper
        }
        let upper = Self::new(match &mut self.content {
            Content::Items(items) if items.len() > LEAF => Content::Items(upper_half(items)),
            Content::Nodes(nodes) if nodes.len() > BRANCH => Content::Nodes(upper_half(nodes)),
            _ => return None,
        });
        self.len -= upper.len;
        Some(upper)
    }

    fn remove(&mut self, ranks: Range<usize>) {
        self.len -= ranks.len();
        let is_first_removed = ranks.start == 0;
        match &mut self.content {
            Content::Items(items) => {
                items.drain(ranks);
                if items.capacity() > 2 * items.len() + LEAF_GROWTH {
                    items.shrink_to_fit();
                }
            }
            Content::Nodes(nodes) => Self::remove_among(nodes, ranks),
        }
        if is_first_removed {
            self.record_first();
        }
    }

    fn remove_among(nodes: &mut Vec<Self>, ranks: Range<usize>) {
        let (mut offset, mut left) = (ranks.start, ranks.len());
        let first = Self::descend(nodes, &mut offset);
        let mut index = first;
        while left > 0 {
            let count = left.min(nodes[index].len - offset);
            if count == nodes[index].len {
                nodes.remove(index);
            } else {
                nodes[index].remove(offset..offset + count);
                index += 1;
            }
            (offset, left) = (0, left - count);
        }
        for index in (first..index).rev() {
            if index < nodes.len() && nodes.len() > 1 && nodes[index].is_sparse() {
                Self::join(nodes, index.min(nodes.len() - 2));
            }
        }
    }

    fn is_sparse(&self) -> bool {
        match &self.content {
            Content::Items(items) => items.len() <= LEAF / 4,
            Content::Nodes(nodes) => nodes.len() <= BRANCH / 4,
        }
    }

    /// Makes one node of this and the next, or two equal ones.
    fn join(nodes: &mut Vec<Self>, index: usize) {
        let next = nodes.remove(index + 1);
        let node = &mut nodes[index];
        node.len += next.len;
        match (&mut node.content, next.content) {
            (Content::Items(items), Content::Items(more)) => {
                items.reserve_exact(more.len());
                items.extend(more);
            }
            (Content::Nodes(nodes), Content::Nodes(more)) => nodes.extend(more),
            _ => unreachable!("siblings are equally deep"),
        }
        if let Some(upper) = node.split_if_full() {
            nodes.insert(index + 1, upper);
        }
    }
}

/// The parts of leaves that make up a range of ranks.
struct Runs<'a, T, const LEAF: usize, const BRANCH: usize> {
    tree: &'a Tree<T, LEAF, BRANCH>,
    ranks: Range<usize>,
}

impl<'a, T: Copy + Default, const LEAF: usize, const BRANCH: usize> Iterator for Runs<'a, T, LEAF, BRANCH> {
    type Item = &'a [T];

    fn next(&mut self) -> Option<&'a [T]> {
        let (leaf, first) = self.tree.leaf(self.ranks.clone().next()?);
        let run = &leaf[first..leaf.len().min(first + self.ranks.len())];
        self.ranks.start += run.len();
        Some(run)
    }
}

impl<T: Copy + Default, const LEAF: usize, const BRANCH: usize> DoubleEndedIterator for Runs<'_, T, LEAF, BRANCH> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let (leaf, last) = self.tree.leaf(self.ranks.clone().next_back()?);
        let run = &leaf[(last + 1).saturating_sub(self.ranks.len())..=last];
        self.ranks.end -= run.len();
        Some(run)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Checks the counts, the copies of first items and the widths, and returns the depth.
    fn check(node: &Node<u32, 4, 4>) -> usize {
        let (first, len, depth) = match &node.content {
            Content::Items(items) => {
                assert!(items.len() <= 4);
                (items.first().copied().unwrap_or_default(), items.len(), 0)
            }
            Content::Nodes(nodes) => {
                let depths: Vec<usize> = nodes.iter().map(check).collect();
                assert!(nodes.len() <= 4 && nodes.iter().all(|node| node.len > 0));
                assert!(depths.iter().all(|&depth| depth == depths[0]));
                (nodes[0].first, nodes.iter().map(|node| node.len).sum(), depths[0] + 1)
            }
        };
        assert_eq!((node.first, node.len), (first, len));
        depth
    }

    proptest! {
        #[test]
        fn a_tree_behaves_as_a_sorted_vector(
            mut model in vec(0..1000u32, 0..150),
            steps in vec((0..10u8, 0..1000u32, 0..40usize), 0..300),
        ) {
            model.sort_unstable();
            let mut tree = Tree::<u32, 4, 4>::from_slice(&model);
            for (kind, value, count) in steps {
                let rank = tree.partition_point(|&item| item < value);
                prop_assert_eq!(rank, model.partition_point(|&item| item < value));
                let ranks = rank..model.len().min(rank + if kind == 9 { count } else { 1 });
                if kind < 7 {
                    tree.insert(rank, value);
                    model.insert(rank, value);
                } else {
                    tree.remove(ranks.clone());
                    model.drain(ranks);
                }
                check(&tree.root);
                let ranks = rank.saturating_sub(count)..model.len().min(rank + count);
                prop_assert!(tree.range(ranks.clone()).rev().eq(model[ranks].iter().rev()));
                prop_assert!(tree.range(0..model.len()).eq(&model));
            }
        }
    }
}
