//! The slots in which readers publish their hazards, and how a call gets one.

use std::cell::Cell;
use std::num::NonZero;
use std::sync::{LazyLock, OnceLock};
use std::{iter, thread};

use crossbeam_utils::CachePadded;

/// A model takes few steps, and has to get to a second block.
const FIRST_BLOCK: usize = if cfg!(gopark_loom) { 1 } else { 4 };

thread_local! {
    /// The slot that this thread tries first, in any list. It moves on when that is taken, so busy
    /// threads end up with a cache line each.
    static FIRST_CHOICE: Cell<usize> = const { Cell::new(0) };
}

#[inline(never)]
fn first_choice() -> usize {
    FIRST_CHOICE.get()
}

#[inline(never)]
fn set_first_choice(index: usize) {
    /// Calls that nest or park would otherwise push the choice up for ever.
    static CHOICES: LazyLock<usize> =
        LazyLock::new(|| 2 * thread::available_parallelism().map_or(1, NonZero::get));
    // The threads of a model share one real thread, and every execution must start alike.
    if !cfg!(gopark_loom) {
        FIRST_CHOICE.set(index % *CHOICES);
    }
}

/// A list of blocks, each twice as long as the last. It grows on demand and never shrinks.
pub(super) struct Slots<S> {
    block: Box<[CachePadded<S>]>,
    /// A writer that must see a hazard sees its block too, by the same two fences.
    more: OnceLock<Box<Slots<S>>>,
}

impl<S: Default> Slots<S> {
    pub(super) fn new() -> Self {
        Self::with_len(FIRST_BLOCK)
    }

    #[cold]
    fn with_len(len: usize) -> Self {
        Slots {
            block: iter::repeat_with(Default::default).take(len).collect(),
            more: OnceLock::new(),
        }
    }

    /// The slot that the calling thread is likeliest to have in its cache. It may be in use.
    #[inline]
    pub(super) fn local(&self) -> &S {
        self.get(first_choice())
    }

    /// Returns the first slot for which `try_claim` succeeds.
    #[inline]
    pub(super) fn claim(&self, try_claim: impl Fn(&S) -> bool) -> &S {
        let slot = self.local();
        if try_claim(slot) {
            return slot;
        }
        self.claim_another(try_claim)
    }

    #[cold]
    fn claim_another(&self, try_claim: impl Fn(&S) -> bool) -> &S {
        let mut index = first_choice() + 1;
        while !try_claim(self.get(index)) {
            index += 1;
        }
        set_first_choice(index);
        self.get(index)
    }

    #[inline]
    pub(super) fn for_each(&self, mut visit: impl FnMut(&S)) {
        for list in iter::successors(Some(self), |list| list.more.get().map(Box::as_ref)) {
            list.block.iter().for_each(|slot| visit(slot));
        }
    }

    #[inline]
    fn get(&self, mut index: usize) -> &S {
        let mut list = self;
        while let len = list.block.len()
            && index >= len
        {
            index -= len;
            list = (list.more).get_or_init(|| Box::new(Self::with_len(2 * len)));
        }
        &list.block[index]
    }
}
