//! The stacks of a runtime that no P has cached.
//!
//! A stack that comes back is *warm*: it keeps its memory and its guard, and is the first to go out
//! again. One that stays unused from one [`StackPool::age`] to the next goes back to its slab, and
//! the slab gives the memory to the kernel, or is unmapped once wholly unused.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::sync::{Arc, Weak};

use super::slab::{GuardKind, OutOfStacks, Slab};
use super::{Stack, StackSize, mappings};
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;

type Classes = Lock<BTreeMap<StackSize, SizeClass>>;

/// The pools that have had a slab whose guards cost mappings.
static PROTECTED: PerProcess<Lock<Vec<Weak<Classes>>>> = PerProcess::new(Lock::default);

#[derive(Debug)]
pub(crate) struct StackPool {
    default_size: StackSize,
    guards: GuardKind,
    classes: Arc<Classes>,
}

#[derive(Debug, Default)]
struct SizeClass {
    /// The coldest first.
    warm: VecDeque<Stack>,
    /// The fewest warm stacks there have been since the last ageing.
    low_water: usize,
    /// How many of the coldest are due to go back to their slabs.
    expired: usize,
    /// Some have gone back early, for their guards, and still have their memory.
    has_disarmed: bool,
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
            classes: Arc::default(),
        }
    }

    #[inline]
    pub(crate) fn default_size(&self) -> StackSize {
        self.default_size
    }

    /// Returns one stack, and adds up to `extra` more to `cache`. All have their guards.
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
            if let Some(stack) = class.take_guarded() {
                let cached = cache.len();
                cache.extend(std::iter::from_fn(|| class.take_guarded()).take(extra));
                cache[cached..].reverse();
                return Ok(stack);
            }
            let unguarded = class.take_from_slab(GuardKind::Protection);
            drop(classes);
            if let Some(stack) = unguarded {
                return self.arm(stack);
            }
            let slab = Slab::new(size, self.guards)?;
            if slab.guards() == GuardKind::Protection {
                self.enlist();
            }
            fresh = Some(slab);
        }
    }

    fn arm(&self, stack: Stack) -> Result<Stack, OutOfStacks> {
        // SAFETY: the stack is ours, and its slab has no markers.
        if unsafe { mappings::arm(stack.guard_page()) }.is_ok() {
            return Ok(stack);
        }
        let mut classes = self.classes.lock();
        classes.entry(stack.size).or_default().put_in_slab(stack);
        Err(OutOfStacks::Mappings)
    }

    fn enlist(&self) {
        let (mut pools, this) = (PROTECTED.lock(), Arc::downgrade(&self.classes));
        pools.retain(|pool| pool.strong_count() > 0 && !pool.ptr_eq(&this));
        pools.push(this);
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
            .any(|(&size, class)| class.warm.len() > reserve(size) || class.has_disarmed)
    }

    /// Marks the surplus that went unused since the last call, and tells whether there is any.
    pub(crate) fn age(&self) -> bool {
        let mut any = false;
        for (&size, class) in self.classes.lock().iter_mut() {
            class.expired = class.low_water.saturating_sub(reserve(size));
            class.low_water = class.warm.len() - class.expired;
            any |= mem::take(&mut class.has_disarmed) || class.expired > 0;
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

/// Takes the guards of up to `most` of the process's warm stacks. Returns how many it took.
pub(crate) fn disarm_free_stacks(most: usize) -> usize {
    let mut taken = 0;
    for index in 0.. {
        let Some(pool) = (taken < most)
            .then(|| PROTECTED.lock().get(index).cloned())
            .flatten()
        else {
            break;
        };
        let Some(classes) = pool.upgrade() else {
            continue;
        };
        // One at a time, so as not to hold up a P that wants a stack.
        while taken < most && classes.lock().values_mut().any(SizeClass::disarm_coldest) {
            taken += 1;
        }
    }
    taken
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

    fn take_guarded(&mut self) -> Option<Stack> {
        let Some(stack) = self.warm.pop_back() else {
            return self.take_from_slab(GuardKind::Marker);
        };
        self.note_fewer_warm();
        Some(stack)
    }

    fn note_fewer_warm(&mut self) {
        self.low_water = self.low_water.min(self.warm.len());
        self.expired = self.expired.min(self.warm.len());
    }

    /// `None` also if the first slab with room has the other kind of guards.
    fn take_from_slab(&mut self, guards: GuardKind) -> Option<Stack> {
        let slab = self.slabs.get_mut(self.with_room.first()?)?;
        if slab.guards() != guards {
            return None;
        }
        let stack = slab.take();
        if slab.is_used_up() {
            self.with_room.pop_first();
        }
        stack
    }

    fn put_in_slab(&mut self, stack: Stack) {
        let below = self.slabs.range_mut(..stack.top.get()).next_back();
        let (&start, slab) = below.expect("a stack outlived its slab");
        slab.put(stack);
        self.with_room.insert(start);
        self.to_clean.insert(start);
    }

    /// Sends warm stacks back to their slabs until one gives up a guard. Returns whether one did.
    fn disarm_coldest(&mut self) -> bool {
        while let Some(stack) = self.warm.pop_front() {
            let guard = stack.guard_page()..stack.top.get();
            self.put_in_slab(stack);
            self.note_fewer_warm();
            self.has_disarmed = true;
            // SAFETY: the stack is free, and is armed when it next leaves its slab.
            if unsafe { mappings::disarm(guard) } {
                return true;
            }
        }
        false
    }

    /// Returns whether it found something to do. Every expired stack is back in its slab before
    /// any slab is cleaned: unmapping a slab is far cheaper than cleaning it piecemeal.
    fn release_step(&mut self, unused: &mut Vec<Slab>) -> bool {
        const STEP: usize = 256;
        if self.expired > 0 {
            let count = self.expired.min(STEP);
            self.expired -= count;
            for _ in 0..count {
                let stack = self.warm.pop_front().expect("only warm stacks expire");
                self.put_in_slab(stack);
            }
            self.note_fewer_warm();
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
