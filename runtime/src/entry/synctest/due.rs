//! The order of things that happen at one virtual instant.
//!
//! In real time, a timeout and the reply that takes just as long may come in either order, and a
//! goroutine that one timer wakes may get to stop the next. So each seed but the first fires the
//! timers of an instant in an order of its own, and some run goroutines in between.

use std::collections::VecDeque;

use fastrand::Rng;

use super::strategy::Seed;
use crate::ground::clock::Nanos;
use crate::sched::timers::heap::{Entry, TimerHeap};

/// Timers that are due and have not fired. It iterates over them in the order to fire them in.
pub(super) struct DueTimers {
    timers: VecDeque<Entry>,
    /// `None` keeps the order in which they were set.
    rng: Option<Rng>,
    /// At each decision, one time in this many a timer goes before the runnable goroutines.
    period: u32,
}

impl DueTimers {
    pub(super) fn for_seed(seed: Seed) -> Self {
        let mut rng = (seed != Seed::IN_ORDER).then(|| Rng::with_seed(!seed.0).fork());
        Self {
            timers: VecDeque::new(),
            period: rng.as_mut().map_or(1, |rng| 1 << rng.u32(0..4)),
            rng,
        }
    }

    /// Takes what is due from the heap, and returns whether there was anything.
    pub(super) fn collect(&mut self, heap: &TimerHeap, now: Nanos) -> bool {
        let mut batch = Vec::new();
        while heap.next() <= now {
            heap.take_due(now, &mut batch);
        }
        let has_found = !batch.is_empty();
        self.timers.extend(batch);
        has_found
    }

    /// A timer to fire even if a goroutine could run.
    pub(super) fn before_goroutines(&mut self) -> Option<Entry> {
        let period = self.period;
        let goes_first = |rng: &mut Rng| rng.u32(..period) == 0;
        (!self.timers.is_empty() && self.rng.as_mut().is_none_or(goes_first))
            .then(|| self.next())?
    }
}

impl Iterator for DueTimers {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        let last = self.timers.len().checked_sub(1)?;
        let index = self.rng.as_mut().map_or(0, |rng| rng.usize(..=last));
        self.timers.swap_remove_front(index)
    }
}
