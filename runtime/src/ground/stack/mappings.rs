//! The process's budget of memory mappings, which Linux limits to `vm.max_map_count`.
//!
//! A guard page that `mprotect` makes splits its slab, and so costs two mappings. A thread costs
//! four. What the rest of the process leaves of the limit is *available*, and is used like this:
//!
//! | Our use is past | Then |
//! | --- | --- |
//! | 3/4 | Guards are [scarce](is_scarce): no more of them go where they could not be taken back |
//! | 7/8 | Each new guard or thread is paid for with the guard of a stack that is not running |
//! | 15/16 | No more workers start |
//! | 31/32 | No more threads start at all |
//!
//! The rest is for the allocator and for other code, which cannot fail gracefully.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::ground::shim::{self, Guard, Lock};
use crate::ground::sys::process::PerProcess;
use crate::ground::sys::{self, memory};

const PER_GUARD: usize = 2;
/// Its stack and the signal stack that std gives it, each with a guard.
const PER_THREAD: usize = 4;
/// How far our use may grow, after too few guards could be taken, before that is tried again.
const SLACK: usize = 256;

/// A forked child's inherited mappings never merge again, so to it they are all someone else's.
static BUDGET: PerProcess<Lock<Budget>> = PerProcess::new(|| {
    Lock::new(Budget::with_limit(
        sys::mapping_limit().unwrap_or(usize::MAX),
    ))
});
/// Written under the lock.
static IS_SCARCE: AtomicBool = AtomicBool::new(false);

struct Budget {
    /// The pages that `mprotect` has made guards.
    guards: BTreeSet<usize>,
    threads: usize,
    limit: usize,
    available: usize,
    /// A use that is put up with, though it is too much.
    tolerated: usize,
    /// The process's mappings are counted when our use reaches this.
    count_at_use: usize,
    /// Slabs that have been mapped since they last were.
    new_slabs: usize,
    /// Counting is slow, so it is not repeated without cause before this.
    count_not_before: Instant,
}

impl Budget {
    fn with_limit(limit: usize) -> Self {
        Self {
            guards: BTreeSet::new(),
            threads: 0,
            limit,
            available: limit,
            tolerated: 0,
            count_at_use: limit / 64,
            new_slabs: 0,
            count_not_before: Instant::now(),
        }
    }

    fn used(&self) -> usize {
        PER_GUARD * self.guards.len() + PER_THREAD * self.threads
    }

    /// What is available, less one part in `parts`.
    fn all_but(&self, parts: usize) -> usize {
        self.available - self.available / parts
    }

    fn changed(&mut self) {
        self.tolerated = self.tolerated.min(self.used() + SLACK);
        let is_scarce = !self.guards.is_empty() && self.used() > self.all_but(4);
        // Every resume of a watched goroutine reads it.
        if IS_SCARCE.load(Relaxed) != is_scarce {
            IS_SCARCE.store(is_scarce, Relaxed);
        }
    }

    fn is_count_due(&self) -> bool {
        // Slabs usually merge into a few mappings, but some kernels leave gaps between them.
        let has_grown = self.used() >= self.count_at_use || self.new_slabs > self.limit / 32;
        let others_crowd_us = self.available < self.limit - self.limit / 8
            && self.used() + PER_THREAD * self.threads >= self.all_but(4);
        has_grown || (others_crowd_us && Instant::now() >= self.count_not_before)
    }
}

/// Locks the budget, having first found out what others use of the limit if that is due.
fn current_budget() -> Guard<'static, Budget> {
    /// At most one part in this many of a thread's time goes into counting.
    const SHARE: u32 = 200;
    let mut budget = BUDGET.lock();
    if shim::IS_MODEL || !budget.is_count_due() {
        return budget;
    }
    // Under the lock: a guard that the count missed would pass for room that the process lacks.
    let start = Instant::now();
    let total = memory::mapping_count().unwrap_or(0);
    let others = total.saturating_sub(budget.used());
    budget.count_at_use = budget.count_at_use.max(4 * budget.used());
    budget.new_slabs = 0;
    budget.available = budget.limit.saturating_sub(others);
    budget.count_not_before = start + start.elapsed() * SHARE;
    budget.changed();
    budget
}

/// Whether guards have to stay where they can be taken back: out of the Ps' caches, and on
/// goroutines that are watched.
#[inline]
pub(crate) fn is_scarce() -> bool {
    IS_SCARCE.load(Relaxed)
}

/// Sets what is available, for a model.
#[cfg(gopark_loom)]
pub(crate) fn set_limit(limit: usize) {
    *BUDGET.lock() = Budget::with_limit(limit);
}

/// Makes `page` a guard. It may be one already.
///
/// # Safety
/// It must be the page below a stack that the caller keeps mapped, in a slab with no markers.
pub(crate) unsafe fn arm(page: usize) -> io::Result<()> {
    let mut budget = current_budget();
    // Even if it is listed: a `disarm` of several can fail when it has taken some.
    // SAFETY: nothing refers to the page below a stack.
    unsafe { memory::forbid_access(page..page + memory::page_size()) }?;
    budget.guards.insert(page);
    budget.changed();
    Ok(())
}

/// Takes away the guards that `arm` made in `addresses`. Returns whether there were any.
///
/// # Safety
/// The addresses must lie in one slab that the caller keeps mapped. Nothing may run on those
/// guards' stacks until they are armed again.
pub(crate) unsafe fn disarm(addresses: Range<usize>) -> bool {
    let mut budget = BUDGET.lock();
    let is_disarmed = budget.guards.range(addresses.clone()).next().is_some()
        // SAFETY: by the caller's promise.
        && unsafe { memory::allow_access(addresses.clone()) }.is_ok();
    if is_disarmed {
        forget_in(&mut budget, addresses);
    }
    is_disarmed
}

/// For a slab that will have guards from `arm`.
pub(super) fn add_slab() {
    let mut budget = BUDGET.lock();
    budget.new_slabs += 1;
}

/// For such a slab, just before it is unmapped.
pub(super) fn remove_slab(addresses: Range<usize>) {
    let mut budget = BUDGET.lock();
    budget.new_slabs = budget.new_slabs.saturating_sub(1);
    forget_in(&mut budget, addresses);
}

fn forget_in(budget: &mut Budget, addresses: Range<usize>) {
    (budget.guards.extract_if(addresses, |_| true)).for_each(drop);
    budget.changed();
}

/// Whether `arm` has made any of `addresses` a guard.
#[cfg(gopark_loom)]
pub(crate) fn has_guard_in(addresses: Range<usize>) -> bool {
    BUDGET.lock().guards.range(addresses).next().is_some()
}

/// How many guards should be taken away.
pub(crate) fn excess_guards() -> usize {
    let budget = BUDGET.lock();
    if budget.used() <= budget.tolerated {
        return 0;
    }
    let excess = budget.used().saturating_sub(budget.all_but(8));
    excess.div_ceil(PER_GUARD).min(budget.guards.len())
}

/// Whether there are too many guards, and more than running goroutines account for. It is for just
/// after all have been taken that could be.
pub(crate) fn has_stuck_guards() -> bool {
    let budget = BUDGET.lock();
    budget.used() > budget.all_but(8) && budget.guards.len() > budget.threads
}

/// For when fewer could be taken.
pub(crate) fn tolerate_excess() {
    let mut budget = BUDGET.lock();
    budget.tolerated = budget.used() + SLACK;
}

/// For when the kernel has no more mappings to give: what we have is all that was available.
pub(crate) fn note_exhaustion() {
    /// Until then, counting would only find the same.
    const RECOVERY: Duration = Duration::from_millis(100);
    let mut budget = BUDGET.lock();
    (budget.available, budget.tolerated) = (budget.used(), 0);
    budget.count_not_before = (budget.count_not_before).max(Instant::now() + RECOVERY);
    budget.changed();
}

/// What a thread is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ThreadKind {
    /// It runs goroutines, and the one that it runs needs a guard.
    Worker,
    Service,
}

/// A thread's share of the budget.
pub(crate) struct ThreadShare(());

impl ThreadShare {
    /// `None` if there would be no room, however many guards were taken away.
    pub(crate) fn claim(kind: ThreadKind) -> Option<Self> {
        let mut budget = current_budget();
        let has_guard = kind == ThreadKind::Worker && !budget.guards.is_empty();
        let each = PER_THREAD + usize::from(has_guard) * PER_GUARD;
        if (budget.threads + 1) * each > Self::bound(&budget, kind) {
            return None;
        }
        budget.threads += 1;
        if budget.used() > Self::bound(&budget, kind) {
            budget.tolerated = 0;
        }
        budget.changed();
        Some(Self(()))
    }

    /// Whether there is room beside the guards that are left.
    pub(crate) fn fits(&self, kind: ThreadKind) -> bool {
        let budget = BUDGET.lock();
        budget.used() <= Self::bound(&budget, kind)
    }

    fn bound(budget: &Budget, kind: ThreadKind) -> usize {
        budget.all_but(match kind {
            ThreadKind::Worker => 16,
            ThreadKind::Service => 32,
        })
    }
}

impl Drop for ThreadShare {
    fn drop(&mut self) {
        let mut budget = BUDGET.lock();
        // The thread that forked ends in a child that never counted it.
        budget.threads = budget.threads.saturating_sub(1);
        budget.changed();
    }
}
