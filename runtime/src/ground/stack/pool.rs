//! The stacks of a runtime that no P has cached.
//!
//! A stack that comes back is *warm*: it keeps its memory and is the first to go out again. One
//! that stays unused from one [`StackPool::age`] to the next goes back to its slab, and the slab
//! gives the memory to the kernel, or is unmapped once wholly unused.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;

use super::slab::{GuardKind, OutOfStacks, Slab};
use super::{Stack, StackSize};
use crate::ground::shim::Lock;

#[derive(Debug)]
pub(crate) struct StackPool {
    default_size: StackSize,
    guards: GuardKind,
    classes: Lock<BTreeMap<StackSize, SizeClass>>,
}

#[derive(Debug, Default)]
struct SizeClass {
    /// The coldest first.
    warm: VecDeque<Stack>,
    /// The fewest warm stacks there have been since the last ageing.
    low_water: usize,
    /// How many of the coldest are due to go back to their slabs.
    expired: usize,
    /// By start address, as are the two sets.
    slabs: BTreeMap<usize, Slab>,
    with_room: BTreeSet<usize>,
    to_clean: BTreeSet<usize>,
}

impl StackPool {
    pub(crate) fn new(default_size: StackSize, guards: GuardKind) -> Self {
        Self {
            default_size,
            guards,
            classes: Lock::default(),
        }
    }

    #[inline]
    pub(crate) fn default_size(&self) -> StackSize {
        self.default_size
    }

    pub(crate) fn limit(&self) -> Option<usize> {
        self.guards.stack_limit()
    }

    /// Returns one stack, and adds up to `extra` more to `cache`.
    #[cold]
    pub(super) fn take(
        &self,
        size: StackSize,
        extra: usize,
        cache: &mut Vec<Stack>,
    ) -> Result<Stack, OutOfStacks> {
        let mut fresh = None;
        loop {
            let mut classes = self.classes.lock();
            let class = classes.entry(size).or_default();
            if let Some(slab) = fresh.take() {
                class.add(slab);
            }
            if let Some(stack) = class.take() {
                let cached = cache.len();
                cache.extend(std::iter::from_fn(|| class.take()).take(extra));
                cache[cached..].reverse();
                return Ok(stack);
            }
            drop(classes);
            fresh = Some(Slab::new(size, self.guards)?);
        }
    }

    #[cold]
    pub(crate) fn put(&self, stacks: impl IntoIterator<Item = Stack>) {
        let mut classes = self.classes.lock();
        for stack in stacks {
            classes.entry(stack.size).or_default().warm.push_back(stack);
        }
    }

    /// Whether there are more warm stacks than are kept for good.
    pub(crate) fn has_surplus(&self) -> bool {
        let classes = self.classes.lock();
        classes
            .iter()
            .any(|(&size, class)| class.warm.len() > reserve(size))
    }

    /// Marks the surplus that went unused since the last call, and tells whether there is any.
    pub(crate) fn age(&self) -> bool {
        let mut any = false;
        for (&size, class) in self.classes.lock().iter_mut() {
            class.expired = class.low_water.saturating_sub(reserve(size));
            class.low_water = class.warm.len() - class.expired;
            any |= class.expired > 0;
        }
        any
    }

    /// Frees what `age` marked, in steps short enough not to hold up a P that wants a stack.
    pub(crate) fn release_expired(&self) {
        loop {
            let mut unused = Vec::new();
            let mut classes = self.classes.lock();
            if !classes
                .values_mut()
                .any(|class| class.release_step(&mut unused))
            {
                return;
            }
        }
    }

    /// Frees every stack that is in the pool.
    pub(crate) fn release_all(&self) {
        for class in self.classes.lock().values_mut() {
            class.expired = class.warm.len();
        }
        self.release_expired();
    }
}

/// How many warm stacks are never given back, so that a small program has nothing to tidy.
fn reserve(size: StackSize) -> usize {
    Slab::SPAN / size.bytes()
}

impl SizeClass {
    fn add(&mut self, slab: Slab) {
        // If another P has added one meanwhile, no stack of this slab may ever go out.
        self.to_clean.insert(slab.start());
        self.with_room.insert(slab.start());
        self.slabs.insert(slab.start(), slab);
    }

    fn take(&mut self) -> Option<Stack> {
        if let Some(stack) = self.warm.pop_back() {
            self.low_water = self.low_water.min(self.warm.len());
            self.expired = self.expired.min(self.warm.len());
            return Some(stack);
        }
        let slab = self.slabs.get_mut(self.with_room.first()?)?;
        let stack = slab.take();
        if slab.is_used_up() {
            self.with_room.pop_first();
        }
        stack
    }

    /// Returns whether it found something to do. Every expired stack is back in its slab before
    /// any slab is cleaned: unmapping a slab is far cheaper than cleaning it piecemeal.
    fn release_step(&mut self, unused: &mut Vec<Slab>) -> bool {
        const STEP: usize = 256;
        if self.expired > 0 {
            let count = self.expired.min(STEP);
            self.expired -= count;
            for stack in self.warm.drain(..count) {
                let below = self.slabs.range_mut(..stack.top.get()).next_back();
                let (&start, slab) = below.expect("a stack outlived its slab");
                slab.put(stack);
                self.with_room.insert(start);
                self.to_clean.insert(start);
            }
            self.low_water = self.low_water.min(self.warm.len());
            if self.expired == 0 {
                self.warm.shrink_to_fit();
            }
            return true;
        }
        let Some(start) = self.to_clean.pop_first() else {
            return false;
        };
        match self.slabs.get_mut(&start) {
            Some(slab) if !slab.is_unused() => slab.clean(),
            _ => {
                self.with_room.remove(&start);
                unused.extend(self.slabs.remove(&start));
            }
        }
        true
    }
}

impl Drop for SizeClass {
    /// A stack that never came back belongs to an abandoned goroutine, and may be borrowed from.
    fn drop(&mut self) {
        self.expired = self.warm.len();
        while self.release_step(&mut Vec::new()) {}
        let in_use = mem::take(&mut self.slabs).into_values();
        in_use
            .filter(|slab| !slab.is_unused())
            .for_each(mem::forget);
    }
}
