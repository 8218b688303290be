//! An intrusive treap of distinct keys, each with a queue of nodes.
//!
//! The first node of each queue stands in the tree, and the rest hang off it in a ring. Finding a
//! key costs O(log keys) however long the queues are, and either end of a queue is one step away.
//!
//! A key's priority is a hash of the key. That balances the tree as a random number would, and
//! needs neither storage nor a generator.

use std::cell::Cell;
use std::ptr::NonNull;

#[cfg(test)]
mod tests;

/// Where a new waiter joins its queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Ahead of the others (LIFO).
    Front,
    /// Behind the others (FIFO).
    Back,
}

type Link<T> = Cell<Option<NonNull<Node<T>>>>;

/// A value that can be queued. Its links belong to the treap that holds it.
pub(crate) struct Node<T> {
    key: u64,
    /// Subtrees. Meaningful only in the first node of a queue.
    smaller: Link<T>,
    larger: Link<T>,
    /// Neighbours in the ring. `None` exactly when the node is not queued.
    next: Link<T>,
    previous: Link<T>,
    pub(crate) value: T,
}

impl<T> Node<T> {
    pub(crate) fn new(key: u64, value: T) -> Self {
        Self {
            key,
            smaller: Cell::new(None),
            larger: Cell::new(None),
            next: Cell::new(None),
            previous: Cell::new(None),
            value,
        }
    }

    /// Takes over the position of `old` in the tree, which `slot` points to.
    fn succeed(&self, old: &Self, slot: &Link<T>) {
        self.smaller.set(old.smaller.get());
        self.larger.set(old.larger.get());
        point(slot, self);
    }
}

/// Invariant: every link reachable from `root` is to a node that is valid, by `push`'s contract.
pub(crate) struct Treap<T> {
    root: Link<T>,
    len: usize,
    #[cfg(test)]
    comparisons: Cell<u64>,
}

impl<T> Treap<T> {
    pub(crate) const fn new() -> Self {
        Self {
            root: Cell::new(None),
            len: 0,
            #[cfg(test)]
            comparisons: Cell::new(0),
        }
    }

    /// The number of nodes, over all keys.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Adds `node` to the queue for its key.
    ///
    /// # Safety
    ///
    /// `node` is in no treap. It stays valid and in place until it has been removed, and, if `pop`
    /// removed it, until the reference that `pop` returned is last used.
    pub(crate) unsafe fn push(&mut self, node: &Node<T>, place: Place) {
        self.len += 1;
        let slot = self.slot_of(node.key);
        let Some(first) = self.follow(slot) else {
            point(&node.next, node);
            point(&node.previous, node);
            return self.plant(node);
        };
        let last = self.follow(&first.previous).expect("a ring has no end");
        point(&last.next, node);
        point(&node.previous, last);
        point(&node.next, first);
        point(&first.previous, node);
        if place == Place::Front {
            node.succeed(first, slot);
        }
    }

    /// Removes the first node in the queue for `key`.
    pub(crate) fn pop(&mut self, key: u64) -> Option<&Node<T>> {
        let slot = self.slot_of(key);
        let first = slot.get()?;
        self.unlink(self.follow(slot)?, slot);
        self.len -= 1;
        // SAFETY: `push`'s caller keeps the node valid while this reference is used.
        Some(unsafe { first.as_ref() })
    }

    /// Removes `node`, wherever it stands in its queue. Returns whether it was still queued.
    ///
    /// # Safety
    ///
    /// `node` is not in another treap.
    pub(crate) unsafe fn remove(&mut self, node: &Node<T>) -> bool {
        let queued = node.next.get().is_some();
        if queued {
            self.unlink(node, self.slot_of(node.key));
            self.len -= 1;
        }
        queued
    }

    fn follow(&self, link: &Link<T>) -> Option<&Node<T>> {
        // SAFETY: only links of this treap's nodes are passed here, so the invariant applies.
        link.get().map(|node| unsafe { node.as_ref() })
    }

    /// Whether `key` belongs among the smaller keys below `node`.
    fn precedes(&self, key: u64, node: &Node<T>) -> bool {
        #[cfg(test)]
        self.comparisons.set(self.comparisons.get() + 1);
        key < node.key
    }

    fn child_towards<'a>(&self, key: u64, node: &'a Node<T>) -> &'a Link<T> {
        if self.precedes(key, node) {
            &node.smaller
        } else {
            &node.larger
        }
    }

    /// The link to the first node for `key`, or an empty link if there is none.
    fn slot_of(&self, key: u64) -> &Link<T> {
        let mut slot = &self.root;
        while let Some(node) = self.follow(slot)
            && node.key != key
        {
            slot = self.child_towards(key, node);
        }
        slot
    }

    /// Inserts a new key at the depth that its priority earns, and splits what was there around it.
    fn plant(&self, node: &Node<T>) {
        let mut slot = &self.root;
        while let Some(above) = self.follow(slot)
            && priority(above.key) > priority(node.key)
        {
            slot = self.child_towards(node.key, above);
        }
        let mut rest = self.follow(slot);
        point(slot, node);
        let (mut smaller, mut larger) = (&node.smaller, &node.larger);
        while let Some(below) = rest {
            if self.precedes(node.key, below) {
                point(larger, below);
                larger = &below.smaller;
                rest = self.follow(larger);
            } else {
                point(smaller, below);
                smaller = &below.larger;
                rest = self.follow(smaller);
            }
        }
        smaller.set(None);
        larger.set(None);
    }

    /// Takes a key out of the tree by merging its two subtrees into `slot`.
    fn uproot<'a>(&'a self, node: &Node<T>, mut slot: &'a Link<T>) {
        let (mut smaller, mut larger) = (self.follow(&node.smaller), self.follow(&node.larger));
        while let (Some(low), Some(high)) = (smaller, larger) {
            #[cfg(test)]
            self.comparisons.set(self.comparisons.get() + 1);
            if priority(low.key) > priority(high.key) {
                point(slot, low);
                slot = &low.larger;
                smaller = self.follow(slot);
            } else {
                point(slot, high);
                slot = &high.smaller;
                larger = self.follow(slot);
            }
        }
        slot.set(smaller.or(larger).map(NonNull::from));
    }

    /// Takes `node` out of the queue whose first node `slot` points to.
    fn unlink(&self, node: &Node<T>, slot: &Link<T>) {
        let next = self.follow(&node.next).expect("a ring has no end");
        let previous = self.follow(&node.previous).expect("a ring has no end");
        if std::ptr::eq(next, node) {
            self.uproot(node, slot);
        } else {
            point(&previous.next, next);
            point(&next.previous, previous);
            if slot.get() == Some(NonNull::from(node)) {
                next.succeed(node, slot);
            }
        }
        node.next.set(None);
        node.previous.set(None);
    }
}

fn point<T>(link: &Link<T>, node: &Node<T>) {
    link.set(Some(NonNull::from(node)));
}

/// SplitMix64's finaliser: one-to-one, and it scatters the regular strides of addresses and tickets.
fn priority(key: u64) -> u64 {
    let mixed = (key ^ (key >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}
