//! What the tests of the thread-local guard share with the plug-in that one of them loads.
//!
//! The compiler keeps a thread-local's address only in an optimised build, so `.ci/run` also runs
//! these tests with the profiles `one-unit` and `fat-lto`.

use std::cell::RefCell;
use std::fmt::Write;
use std::hint::black_box;
use std::time::{Duration, Instant};

use gopark::{Chan, Handle, scope};
pub use gopark_testkit::kernel_thread_id as this_thread;
#[cfg(target_os = "linux")]
use libc::__errno_location as errno_location;
#[cfg(not(target_os = "linux"))]
use libc::__error as errno_location;

/// Keeps the thread busy without a gopark call.
#[inline(always)]
pub fn compute(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {}
}

/// Has 16 goroutines each send `count` values, and checks them by `check`. Repeats that until the
/// scheduler has wanted to move one of them, without which it would prove nothing.
#[inline(always)]
pub fn crowd<T: Send>(count: u32, make: impl Fn(u32, u32) -> T + Sync, check: impl Fn(Vec<T>)) {
    let attempts = || {
        let stats = Handle::current().stats();
        stats.migrations + stats.thread_waits
    };
    let before = attempts();
    while attempts() < before + 50 {
        let values = Chan::new(0);
        check(scope(|s| {
            for id in 0..16 {
                let (values, make) = (&values, &make);
                s.spawn(move || {
                    for round in 0..count {
                        compute(Duration::from_micros(1));
                        values.send(make(id, round));
                    }
                });
            }
            values.iter().take(16 * count as usize).collect()
        }));
    }
}

/// What a library does to save an allocation: it builds its result in a buffer of the thread's.
/// Each caller has its own `CALLER`, as the compiler inlines a large function that has only one.
#[inline(always)]
pub fn label<const CALLER: u8>(id: u32, round: u32) -> (u32, u32, String) {
    thread_local!(static SCRATCH: RefCell<String> = const { RefCell::new(String::new()) });
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.clear();
        write!(scratch, "{id}").unwrap();
        compute(black_box(Duration::from_nanos(300)));
        write!(scratch, "/{round}").unwrap();
        (id, round, scratch.clone())
    })
}

/// Checks what [`label`] made.
pub fn check_labels(labels: Vec<(u32, u32, String)>) {
    for (id, round, label) in labels {
        assert_eq!(label, format!("{id}/{round}"));
    }
}

/// Holds the address of `errno` across parks, as C code does, and checks that it is the thread's.
pub fn keep_errno() {
    #[inline(never)]
    fn errno() -> usize {
        // SAFETY: it has no preconditions.
        black_box(unsafe { errno_location() }).addr()
    }
    keep_across_parks(errno);
}

/// Holds what `address` gives, as the compiler might, until goroutines have both waited for their
/// threads and been moved from one that blocked. It must always be what `address` gives now.
pub fn keep_across_parks(address: fn() -> usize) {
    let runtime = Handle::current();
    let before = runtime.stats();
    let is_proven = || {
        let stats = runtime.stats();
        stats.thread_waits > before.thread_waits
            && stats.forced_migrations > before.forced_migrations
    };
    scope(|s| {
        for _ in 0..8 {
            s.spawn(|| {
                let kept = black_box(address());
                while !is_proven() {
                    gopark::time::sleep(Duration::from_micros(200));
                    assert_eq!(black_box(kept), address());
                }
            });
        }
        let kept = black_box(address());
        while !is_proven() {
            // It runs next on our thread, and blocks that for however long the monitor takes.
            s.spawn(|| {
                while !is_proven() {
                    std::thread::sleep(Duration::from_millis(10));
                }
            });
            gopark::time::sleep(Duration::from_millis(30));
            assert_eq!(black_box(kept), address());
        }
    });
}
