//! What is allocated and what is kept. Each test has a process to itself.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use gopark::context::Context;
use gopark::sync::{Cond, Mutex, RwMutex, Semaphore, WaitGroup};
use gopark::{scope, yield_now};
use gopark_testkit::{isolated, run_serial};

use crate::HOUR;

static CALLS: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicIsize = AtomicIsize::new(0);

struct Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.fetch_add(1, Relaxed);
        BYTES.fetch_add(layout.size().cast_signed(), Relaxed);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size().cast_signed(), Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Rounded down, which leaves out what happens once.
fn allocations_per_call(mut f: impl FnMut()) -> usize {
    let before = CALLS.load(Relaxed);
    (0..1_000).for_each(|_| f());
    (CALLS.load(Relaxed) - before) / 1_000
}

#[track_caller]
fn assert_keeps_nothing(calls: usize, mut f: impl FnMut()) {
    let before = BYTES.load(Relaxed);
    (0..calls).for_each(|_| f());
    let kept = BYTES.load(Relaxed) - before;
    assert!(kept < 32 << 10, "{kept} bytes were kept");
}

#[test]
fn a_million_children_dropped_uncancelled_leave_nothing_behind() {
    isolated(|| {
        run_serial(|| {
            let (parent, _cancel) = Context::background().with_cancel();
            assert_keeps_nothing(1_000_000, || drop(parent.with_timeout(HOUR)));
        });
    });
}

#[test]
fn no_other_way_of_using_a_long_lived_parent_leaves_anything_behind() {
    isolated(|| {
        run_serial(|| {
            let (parent, _cancel) = Context::background().with_cancel();
            let repeat = |f: &dyn Fn()| assert_keeps_nothing(10_000, f);
            repeat(&|| parent.with_timeout(HOUR).1.cancel());
            repeat(&|| drop(parent.with_timeout(HOUR).0.done().clone()));
            repeat(&|| assert!(parent.after_func(|| ()).stop()));
            repeat(&|| drop(Context::background().with_cancel().0.after_func(|| ())));
            assert_keeps_nothing(1, || {
                drop(
                    (0..10_000)
                        .map(|_| parent.with_cancel())
                        .collect::<Vec<_>>(),
                );
            });

            let (mutex, cond, semaphore) = (Mutex::new(()), Cond::new(), Semaphore::new(1));
            let group = WaitGroup::new();
            group.add(1);
            assert!(semaphore.try_acquire(1));
            repeat(&|| {
                let (ctx, cancel) = parent.with_cancel();
                scope(|s| {
                    s.spawn(|| cond.wait_context(&mut mutex.lock(), &ctx).unwrap_err());
                    s.spawn(|| group.wait_context(&ctx).unwrap_err());
                    s.spawn(|| semaphore.acquire(&ctx, 1).unwrap_err());
                    yield_now();
                    cancel.cancel();
                });
            });
        });
    });
}

#[test]
fn deriving_cancelling_and_awaiting_a_context_is_one_allocation() {
    isolated(|| {
        run_serial(|| {
            let (parent, _cancel) = Context::background().with_cancel();
            let cycle = || {
                let (ctx, cancel) = parent.with_timeout(HOUR);
                cancel.cancel();
                ctx.done().recv();
            };
            assert_eq!(allocations_per_call(cycle), 1);
            assert_eq!(
                allocations_per_call(|| _ = parent.clone().done().try_recv()),
                0
            );
        });
    });
}

#[test]
fn parking_on_a_lock_or_a_cond_allocates_nothing() {
    isolated(|| {
        run_serial(|| {
            let (turn, changed, data) = (Mutex::new(0), Cond::new(), RwMutex::new(()));
            let play = |player| {
                let mut turn = turn.lock();
                while *turn != player {
                    changed.wait(&mut turn);
                }
                *turn = 1 - player;
                changed.signal();
                yield_now();
                drop(turn);
                let _writing = data.write();
                yield_now();
            };
            scope(|s| {
                s.spawn(|| (0..1_000).for_each(|_| play(1)));
                assert_eq!(allocations_per_call(|| play(0)), 0);
            });
        });
    });
}
