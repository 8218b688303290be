//! Decides when no reader can still see what a map has unlinked. All use of seize is here.
//!
//! A reader holds a [`Guard`], which costs one locked instruction on a cache line of its thread's.
//! A writer *retires* what it unlinked to a batch of its thread's. A full batch is handed to the
//! threads that hold a guard just then, and is *ripe* when the last of them lets go.
//!
//! Three things fit that to goroutines:
//!
//! - seize's guards belong to their thread, and users' code may park under one. So a guard pins its
//!   goroutine to the thread.
//! - seize's thread-local, and ours, are looked up only in functions that are not inlined.
//! - No user's `Drop` runs inside seize, which could not survive its panic. Ripe garbage is only
//!   listed there. It is dropped once the guard and the pin are gone, before the map's call returns.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;

use gopark_runtime::plumbing::ThreadPin;
use seize::{Collector, Guard as _, LocalGuard, OwnedGuard};

/// Handing a batch over interrupts every running thread, so batches are as large as can be
/// tolerated. The documentation of `Map` states both sizes.
const BATCH: usize = 256;
/// For values with no `Drop`, of which only the memory lingers.
const PLAIN_BATCH: usize = 1024;

/// A reference counted by an `Arc`, with its type erased.
struct Garbage {
    pointer: *const (),
    release: unsafe fn(*const ()),
}

impl Drop for Garbage {
    fn drop(&mut self) {
        // SAFETY: `ripen` made `release` for this pointer, which is not used again.
        unsafe { (self.release)(self.pointer) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Fresh,
    Running,
    /// Thread-locals are being destroyed, and seize's would panic if it were used.
    Exiting,
}

/// It has no destructor, so that other thread-locals' destructors can use a map.
struct PerThread {
    phase: Cell<Phase>,
    /// Empty and unallocated, except from a call into seize until just after it.
    ripe: RefCell<ManuallyDrop<Vec<Garbage>>>,
}

impl PerThread {
    #[cold]
    fn take_ripe(&self) -> Vec<Garbage> {
        mem::take(&mut self.ripe.borrow_mut())
    }
}

struct ExitNotice;

impl Drop for ExitNotice {
    fn drop(&mut self) {
        THREAD.with(|thread| thread.phase.set(Phase::Exiting));
    }
}

thread_local! {
    static THREAD: PerThread = const {
        PerThread {
            phase: Cell::new(Phase::Fresh),
            ripe: RefCell::new(ManuallyDrop::new(Vec::new())),
        }
    };
    /// First used just after seize's thread-local, and so destroyed just before it.
    static EXIT_NOTICE: ExitNotice = const { ExitNotice };
}

/// # Safety
/// `pointer` must come from `Arc::into_raw`, and is consumed.
#[inline(never)]
unsafe fn ripen<T>(pointer: *mut T, _: &Collector) {
    let garbage = Garbage {
        pointer: pointer.cast_const().cast(),
        // SAFETY: called once, on `pointer`.
        release: |pointer| drop(unsafe { Arc::from_raw(pointer.cast::<T>()) }),
    };
    THREAD.with(|thread| thread.ripe.borrow_mut().push(garbage));
}

/// Drops every item, even if some of them panic. The first panic then goes on, unless another is
/// unwinding already.
pub(super) fn drop_each(mut items: impl Iterator) {
    let mut first_panic = None;
    while let Err(payload) = catch_unwind(AssertUnwindSafe(|| items.by_ref().for_each(drop))) {
        first_panic.get_or_insert(payload);
    }
    if let Some(payload) = first_panic.filter(|_| !thread::panicking()) {
        resume_unwind(payload);
    }
}

/// One map's garbage. Dropping it drops all that is left.
pub(super) struct Reclaimer(Collector);

// No panic passes through the collector.
impl UnwindSafe for Reclaimer {}
impl RefUnwindSafe for Reclaimer {}

impl Reclaimer {
    pub(super) fn for_values<V>() -> Self {
        let batch = if mem::needs_drop::<V>() {
            BATCH
        } else {
            PLAIN_BATCH
        };
        Reclaimer(Collector::new().batch_size(batch))
    }

    #[inline(never)]
    pub(super) fn enter(&self) -> Guard<'_> {
        // SAFETY: a guard is not `Send`, and stays within one call on the map.
        let pin = unsafe { ThreadPin::new() };
        // Each path builds its own guard. If they met first, it would be copied through memory,
        // which stalls the processor.
        if THREAD.with(|thread| thread.phase.get()) != Phase::Running {
            return self.enter_first_or_last(pin);
        }
        Guard::new(Entered::Local(self.0.enter()), pin)
    }

    #[cold]
    #[inline(never)]
    fn enter_first_or_last(&self, pin: ThreadPin) -> Guard<'_> {
        if THREAD.with(|thread| thread.phase.get()) == Phase::Exiting {
            return Guard::new(Entered::Owned(Box::new(self.0.enter_owned())), pin);
        }
        let guard = Guard::new(Entered::Local(self.0.enter()), pin);
        EXIT_NOTICE.with(|_| THREAD.with(|thread| thread.phase.set(Phase::Running)));
        guard
    }

    /// Drops `value` once every guard that exists now is gone. May drop earlier garbage.
    ///
    /// # Safety
    /// What `value` borrows must outlive the reclaimer, and it must be `Send` if the map is shared.
    pub(super) unsafe fn retire<T>(&self, value: Arc<T>) {
        // With a guard held, nothing ripens before that is dropped.
        let guard = self.enter();
        // SAFETY: `ripen` gets what it asks for.
        unsafe { guard.retire(Arc::into_raw(value).cast_mut(), ripen) };
    }

    /// Hands this thread's batch over although it is not full. May drop garbage.
    #[cold]
    pub(super) fn flush(&self) {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
        let guard = self.enter();
        // seize keeps back a batch that has fewer items than there are threads with a guard.
        for _ in 0..*CORES {
            // SAFETY: nothing is done with the pointer.
            unsafe { guard.retire(NonNull::<()>::dangling().as_ptr(), |_, _| {}) };
        }
        match &*guard.entered {
            Entered::Local(guard) => guard.flush(),
            Entered::Owned(guard) => guard.flush(),
        }
    }

    #[inline(never)]
    fn take_all(&mut self) -> Vec<Garbage> {
        // SAFETY: guards borrow the reclaimer, so there is none.
        unsafe { self.0.reclaim_all() };
        THREAD.with(PerThread::take_ripe)
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        drop_each(self.take_all().into_iter());
    }
}

enum Entered<'a> {
    Local(LocalGuard<'a>),
    /// Slow, but needs no thread-local.
    Owned(Box<OwnedGuard<'a>>),
}

/// Keeps alive all that is retired while it exists.
///
/// Dropping it may run users' `Drop`, so it is never held together with a shard's mutex.
pub(super) struct Guard<'a> {
    entered: ManuallyDrop<Entered<'a>>,
    pin: ManuallyDrop<ThreadPin>,
    thread: NonNull<PerThread>,
}

impl<'a> Guard<'a> {
    /// It looks up a thread-local, so its callers are not inlined.
    #[inline(always)]
    fn new(entered: Entered<'a>, pin: ThreadPin) -> Self {
        Guard {
            entered: ManuallyDrop::new(entered),
            pin: ManuallyDrop::new(pin),
            thread: THREAD.with(|thread| NonNull::from(thread)),
        }
    }

    /// Loads a pointer whose target, if it is retired, outlives this guard.
    #[inline]
    pub(super) fn protect<T>(&self, pointer: &AtomicPtr<T>) -> *mut T {
        match &*self.entered {
            Entered::Local(guard) => guard.protect(pointer, Ordering::SeqCst),
            Entered::Owned(guard) => guard.protect(pointer, Ordering::SeqCst),
        }
    }

    /// # Safety
    /// It must be sound to call `reclaim` on `pointer` once today's guards are gone.
    unsafe fn retire<T>(&self, pointer: *mut T, reclaim: unsafe fn(*mut T, &Collector)) {
        // SAFETY: the caller's promise.
        unsafe {
            match &*self.entered {
                Entered::Local(guard) => guard.defer_retire(pointer, reclaim),
                Entered::Owned(guard) => guard.defer_retire(pointer, reclaim),
            }
        }
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn drop_ripe(thread: NonNull<PerThread>) {
            // SAFETY: as below. The list is taken before anything can park.
            drop_each(unsafe { thread.as_ref() }.take_ripe().into_iter());
        }
        // SAFETY: the fields are not used again.
        unsafe {
            ManuallyDrop::drop(&mut self.entered);
            ManuallyDrop::drop(&mut self.pin);
        }
        // SAFETY: the pin kept us on that thread, and nothing has parked since it was dropped.
        if !unsafe { self.thread.as_ref() }.ripe.borrow().is_empty() {
            drop_ripe(self.thread);
        }
    }
}
