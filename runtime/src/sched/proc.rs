//! The right to run goroutines, and the queues that go with it: Go's P.
//!
//! A [`Proc`] is owned by one thread at a time. Its [`ProcView`] is what other threads see of it,
//! and a [`ProcSlot`] points to the view that now stands for one of the runtime's Ps.
//!
//! The monitor cannot take a `Proc` from a thread that is stuck. It *evicts* it instead: it raises
//! a flag, moves the queued goroutines to a spare `Proc` as a thief would, and points the slot at
//! that. The owner may be queueing a goroutine at that moment. Both sides write, fence and then
//! read, so either the monitor finds the goroutine, or the owner finds the flag and empties its
//! queue into the global one.

use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use gopark_trace::ProcId;

use super::Scheduler;
use super::goroutine::arena::FreeList;
use super::goroutine::{Goroutine, Runnable};
use super::preempt::Flags;
use super::proc_key::ProcKey;
use super::run_queue::{Batch, GlobalQueue, LocalQueue};
use super::timers::heap::TimerHeap;
use crate::ground::clock::Nanos;
use crate::ground::shim::{AtomicPtr, AtomicU32, AtomicU64, Ordering::*};
use crate::ground::stack::StackCache;
use crate::ground::sys::ThreadId;

/// What each P counts for itself, so that nothing shared is written.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// Goroutines taken to be run.
    Switches,
    /// Those of them that got a time slice of their own: all but the ones from `runnext`.
    Slices,
    /// Times that it was out of work and looked at the descriptors of all Ps.
    Polls,
    Spawned,
    /// Goroutines whose function has returned.
    Finished,
    /// Goroutines that have left their stack for good.
    Retired,
    Steals,
    Preemptions,
    Migrations,
    /// Goroutines taken to be run, and then sent to the thread that they refer to.
    ThreadWaits,
    ForcedMigrations,
    Handoffs,
}

impl Counter {
    pub(super) const COUNT: usize = Self::Handoffs as usize + 1;
}

pub(crate) struct ProcSlot {
    pub(super) view: AtomicPtr<ProcView>,
    pub(crate) timers: Arc<TimerHeap>,
}

impl ProcSlot {
    pub(super) fn new(view: &Arc<ProcView>, runtime: u64) -> Self {
        Self {
            view: AtomicPtr::new(Arc::as_ptr(view).cast_mut()),
            timers: Arc::new(TimerHeap::new(Some(runtime))),
        }
    }
}

pub(crate) struct ProcView {
    queue: CachePadded<LocalQueue>,
    pub(crate) flags: Flags,
    /// Zero while the P is idle or on its way to a thread.
    holder: AtomicU32,
    /// A hint: one more than the number of the processor that the holder was last seen on, or zero.
    cpu: std::sync::atomic::AtomicU32,
    /// How often it has been evicted. Only the monitor uses it.
    pub(crate) evictions: std::sync::atomic::AtomicU64,
    /// Apart from the rest, which thieves read without taking the owner's cache line.
    hot: CachePadded<Hot>,
}

#[derive(Default)]
struct Hot {
    /// Only the owner fills it. Anyone may empty it.
    run_next: AtomicPtr<Goroutine>,
    counts: [AtomicU64; Counter::COUNT],
}

impl ProcView {
    #[inline]
    pub(crate) fn count(&self, counter: Counter) -> u64 {
        self.hot.counts[counter as usize].load(Acquire)
    }

    pub(crate) fn holder(&self) -> Option<ThreadId> {
        ThreadId::new(self.holder.load(Relaxed))
    }

    pub(super) fn set_holder(&self, thread: Option<ThreadId>) {
        self.holder.store(thread.map_or(0, ThreadId::get), Relaxed);
        self.set_cpu(None);
    }

    pub(super) fn cpu(&self) -> Option<u32> {
        self.cpu.load(Relaxed).checked_sub(1)
    }

    pub(super) fn set_cpu(&self, cpu: Option<u32>) {
        if self.cpu() != cpu {
            self.cpu.store(cpu.map_or(0, |cpu| cpu + 1), Relaxed);
        }
    }

    /// The length of the local queue, without `runnext`.
    #[inline]
    pub(crate) fn queued(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    pub(crate) fn has_next(&self) -> bool {
        !self.hot.run_next.load(Acquire).is_null()
    }

    /// `runnext` first: a goroutine that yields is queued before `runnext` is emptied.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.has_next() || self.queued() > 0
    }

    #[inline]
    pub(crate) fn take_next(&self) -> Option<Runnable> {
        self.has_next().then(|| self.swap_next(None))?
    }

    #[inline]
    fn swap_next(&self, goroutine: Option<Runnable>) -> Option<Runnable> {
        let raw = goroutine.map_or(ptr::null_mut(), |goroutine| goroutine.into_raw().as_ptr());
        let earlier = NonNull::new(self.hot.run_next.swap(raw, SeqCst))?;
        // SAFETY: the slot holds what `into_raw` gave, and the swap took it out.
        Some(unsafe { Runnable::from_raw(earlier) })
    }
}

pub(crate) struct Proc {
    pub(crate) id: ProcId,
    pub(super) key: ProcKey,
    pub(crate) view: Arc<ProcView>,
    batch: Batch,
    pub(crate) stacks: StackCache,
    pub(crate) free_list: FreeList,
    serials: Range<u64>,
    /// Schedules left until the next look at the timers, the poller and the global queue.
    pub(super) until_look: u32,
    /// The coarse time of the last such look.
    pub(super) looked_at: Nanos,
    pub(super) polled_at: Nanos,
    /// Since when every locked goroutine that stopped has left another in `runnext`.
    pub(super) locked_chain_since: Option<Nanos>,
}

impl Proc {
    pub(super) fn new(id: ProcId) -> Box<Self> {
        Box::new(Self {
            id,
            key: ProcKey::take(),
            view: Arc::new(ProcView {
                queue: CachePadded::default(),
                flags: Flags::default(),
                holder: AtomicU32::new(0),
                cpu: 0.into(),
                evictions: 0.into(),
                hot: CachePadded::default(),
            }),
            batch: Batch::new(),
            stacks: StackCache::default(),
            free_list: FreeList::default(),
            serials: 0..0,
            until_look: 0,
            looked_at: Nanos::ZERO,
            polled_at: Nanos::ZERO,
            locked_chain_since: None,
        })
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        let count = &self.view.hot.counts[counter as usize];
        count.store(count.load(Relaxed) + 1, Release);
    }

    #[inline]
    pub(crate) fn next_serial(&mut self, scheduler: &Scheduler) -> u64 {
        const BATCH: u64 = 256;
        if self.serials.is_empty() {
            self.serials = scheduler.take_serials(BATCH);
        }
        self.serials.start += 1;
        self.serials.start - 1
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.view.has_work()
    }

    /// Makes `goroutine` the next to run, and ends with a `SeqCst` fence.
    #[inline]
    pub(super) fn push_next(&mut self, goroutine: Runnable, global: &GlobalQueue) {
        match self.view.swap_next(Some(goroutine)) {
            None => crate::ground::shim::fence_after_rmw(),
            Some(displaced) => {
                self.push_back(displaced, global);
                crate::ground::shim::fence(SeqCst);
            }
        }
    }

    #[inline]
    pub(super) fn push_back(&mut self, goroutine: Runnable, global: &GlobalQueue) {
        // SAFETY: a view has one `Proc`.
        unsafe { self.view.queue.push(goroutine, global) };
    }

    /// How many goroutines have ever joined its queue.
    pub(super) fn pushed(&self) -> u64 {
        self.view.queue.pushed()
    }

    /// Lets the `later` goroutines of the queue overtake the `earlier` ones.
    pub(super) fn overtake(&mut self, earlier: usize, later: usize, global: &GlobalQueue) {
        self.view.queue.set_urgent((earlier + later + 1) as u64);
        for _ in 0..earlier {
            if let Some(goroutine) = self.view.queue.pop() {
                self.push_back(goroutine, global);
            }
        }
    }

    /// Whether none of those that were last overtaken has run since.
    pub(super) fn has_overtaken(&self) -> bool {
        self.view.queue.urgent() > 0 && self.view.queued() > 0
    }

    /// The next goroutine of this P's own.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Runnable> {
        self.view.take_next().or_else(|| self.pop_queued())
    }

    #[inline]
    pub(crate) fn pop_queued(&mut self) -> Option<Runnable> {
        let goroutine = self.view.queue.pop()?;
        self.count(Counter::Slices);
        Some(goroutine)
    }

    /// Moves half of the victim's queue to this empty one. Returns one of them, and how many there
    /// were.
    pub(super) fn steal_half(&mut self, victim: &ProcView) -> Option<(Runnable, usize)> {
        assert_eq!(self.view.queued(), 0, "a thief has work of its own");
        // SAFETY: a view has one `Proc`, and so nobody has added to its queue since.
        unsafe { self.view.queue.steal_half(&victim.queue) }
    }

    /// Moves a share of the global queue here, and returns the first of it.
    pub(super) fn take_global(&mut self, global: &GlobalQueue, procs: usize) -> Option<Runnable> {
        if global.is_empty() {
            return None;
        }
        let first = global.pop_batch(&self.batch, global.len() / procs + 1);
        while let Some(goroutine) = self.batch.pop() {
            self.push_back(goroutine, global);
        }
        first
    }

    /// Stands in for an evicted P, taking its goroutines in their order.
    pub(super) fn take_over(&mut self, id: ProcId, evicted: &ProcView, global: &GlobalQueue) {
        self.id = id;
        self.view.swap_next(evicted.take_next());
        self.view.queue.set_urgent(evicted.queue.urgent());
        while let Some(goroutine) = evicted.queue.pop() {
            self.push_back(goroutine, global);
        }
    }

    /// Hands the goroutines of an evicted P to the others.
    #[cold]
    pub(super) fn flush_queue(&mut self, scheduler: &Scheduler) {
        while let Some(goroutine) = self.pop() {
            scheduler.inject(goroutine);
        }
    }

    pub(crate) fn flush_caches(&mut self, scheduler: &Scheduler) {
        self.stacks.flush(&scheduler.stacks);
        self.free_list.flush();
    }
}
