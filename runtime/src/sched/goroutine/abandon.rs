//! Who still runs once a runtime has been dropped.
//!
//! There is one rule: **a waker claims a waiter before it hands it anything, and a goroutine that
//! has been claimed runs.** Once the runtime is closing, only its own goroutines can claim one
//! another. The shutdown *abandons* those that stay parked. Claiming and abandoning are each one
//! exchange on the goroutine's status, so exactly one of them takes place, and the shutdown ends
//! only when it has abandoned every goroutine that is left.
//!
//! A primitive that parks with something to give back says so with [`on_abandon`].

use std::cell::Cell;
use std::ptr::NonNull;

use gopark_trace::WaitReason::{self, MutexLock, RwMutexRead, RwMutexWrite};

use super::{ABANDONED, FINISHED, Goroutine, GoroutineRef, Payload, Runnable, Status};
use crate::ground::panic::contain_panic;
use crate::ground::shim::{Ordering::*, fence};
use crate::sched::last_calls::LastCalls;
use crate::sched::{Scheduler, machine};

/// What the payload holds between the closure and the result.
#[derive(Default)]
pub(crate) struct Started {
    innermost: Cell<Option<NonNull<Undo<'static>>>>,
    pub(crate) last_calls: LastCalls,
}

/// On the stack of a call of [`on_abandon`].
struct Undo<'a> {
    undo: &'a (dyn Fn() + Sync),
    outer: Option<NonNull<Undo<'static>>>,
}

/// Runs `body`. If the calling goroutine is abandoned meanwhile, the thread that shuts its runtime
/// down calls `undo`, which must not park.
#[inline(always)]
pub fn on_abandon<T>(undo: impl Fn() + Sync, body: impl FnOnce() -> T) -> T {
    struct Unlink<'a>(Option<&'a Started>, &'a Undo<'a>);
    impl Drop for Unlink<'_> {
        #[inline(always)]
        fn drop(&mut self) {
            self.0
                .inspect(|started| started.innermost.set(self.1.outer));
        }
    }
    machine::with_goroutine(
        #[inline(always)]
        |record| {
            // SAFETY: we are that goroutine, and cannot finish inside this call.
            let started = record.and_then(|record| unsafe { record.started() });
            let outer = started.and_then(|started| started.innermost.get());
            let node = Undo { undo: &undo, outer };
            started.inspect(|started| started.innermost.set(Some(NonNull::from(&node).cast())));
            let _unlink = Unlink(started, &node);
            body()
        },
    )
}

impl Goroutine {
    /// Takes the closure out of the payload.
    ///
    /// # Safety
    /// Only for the goroutine itself, as its first act. The payload must hold a `B`.
    #[inline]
    pub(crate) unsafe fn start<B>(&self) -> B {
        // SAFETY: the payload is the goroutine's until it finishes.
        unsafe {
            let body = self.payload.take();
            self.payload.put(Started::default());
            body
        }
    }

    /// Sets `CLAIMED` or `ABANDONED`, if the goroutine has neither and waits for such a reason.
    fn decide(&self, mark: u8, applies: impl Fn(WaitReason) -> bool) -> Result<u8, u8> {
        let set = |status| {
            let is_open = status & (Status::CLAIMED | Status::ABANDONED) == 0;
            matches!(Status::decode(status), Status::Waiting(reason) if is_open && applies(reason))
                .then_some(status | mark)
        };
        // Acquire: pairs with `mark_waiting`, for what is on its stack.
        self.status.fetch_update(Acquire, Acquire, set)
    }

    #[cold]
    fn claim_while_closing(&self, runtime: &Scheduler) -> bool {
        let sibling = machine::with(|machine| {
            let waker = machine?
                .current()
                .filter(|waker| waker.belongs_to(runtime))?;
            // SAFETY: we are that goroutine.
            let started = unsafe { waker.started() };
            Some(started.is_some_and(|started| started.last_calls.is_discarding()))
        });
        let Some(is_discarding) = sibling else {
            return false;
        };
        // A closure that is dropped unrun must not pass for work that was done.
        let may_wake =
            |reason| !is_discarding || matches!(reason, MutexLock | RwMutexRead | RwMutexWrite);
        self.decide(Status::CLAIMED, may_wake).is_ok()
    }

    /// `None` once the goroutine has published its result.
    ///
    /// # Safety
    /// The goroutine must have started. The caller must be it, or keep it from running, and must
    /// not use the reference once it has finished.
    #[inline(always)]
    pub(crate) unsafe fn started(&self) -> Option<&Started> {
        const { assert!(size_of::<Started>() <= size_of::<Payload>()) };
        // Only the goroutine itself sets the bit.
        let is_running = self.state.load(Relaxed) & FINISHED == 0;
        // SAFETY: `start` put it there, unboxed, and only `finish` overwrites it.
        is_running.then(|| unsafe { NonNull::from(&self.payload).cast().as_ref() })
    }
}

impl Runnable {
    /// See [`Wakeup::claim`](crate::sched::Wakeup::claim).
    #[inline]
    pub(crate) fn claim(&self) -> bool {
        let runtime = self.runtime();
        if runtime.is_closing() {
            return self.claim_while_closing(runtime);
        }
        // The whole shutdown may take place between any two of these steps. Only the shutdown
        // changes the status meanwhile, and the exchange publishes nothing.
        let open = self.status.load(Relaxed) & !Status::ABANDONED;
        (self.status)
            .compare_exchange(open, open | Status::CLAIMED, Relaxed, Relaxed)
            .is_ok()
    }

    /// For a thread that has passed a `SeqCst` fence since it took `self` from a queue: see
    /// [`GoroutineRef::abandon`].
    pub(crate) fn is_abandoned(&self) -> bool {
        self.state.load(Relaxed) & ABANDONED != 0
    }
}

impl GoroutineRef {
    /// Gives the goroutine up for good if it is parked and unclaimed: undoes what it had begun,
    /// and tells its joiner. Returns whether it is abandoned. Only for the thread that shuts down.
    pub(crate) fn abandon(&self) -> bool {
        let is_marked = |status| status & Status::ABANDONED != 0;
        if let Err(status) = self.decide(Status::ABANDONED, |_| true) {
            return is_marked(status);
        }
        let (_, joiner) = self.end(ABANDONED);
        // A `join` that finds its wait over as it parks wakes itself with no claim, and so may
        // store over the mark. Either we see that store, or whoever dequeues it sees `ABANDONED`.
        fence(SeqCst);
        let is_abandoned = is_marked(self.status.load(Relaxed));
        // SAFETY: it has parked, and never runs again.
        if is_abandoned && let Some(started) = unsafe { self.started() } {
            let mut next = started.innermost.take();
            while let Some(node) = next {
                // SAFETY: the stack of an abandoned goroutine stays as it is.
                let node = unsafe { node.as_ref() };
                contain_panic(node.undo);
                next = node.outer;
            }
        }
        contain_panic(|| joiner.into_iter().for_each(|joiner| joiner.wake()));
        is_abandoned
    }
}
