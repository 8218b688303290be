//! Taking a stack's guard or its unused pages away, against the goroutine resuming.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gopark_runtime::plumbing::model::{ModelRuntime, check, set_up, settle};
use gopark_runtime::{Chan, yield_now};

use crate::support::{Tally, bounds, with};

/// Checks the running goroutine's guard. That takes the lock under which guards are taken away, so
/// loom tries both orders.
fn check_guard() {
    assert!(ModelRuntime::is_guarded(), "it runs with no guard");
}

/// A goroutine that is parked until the channel is closed, and then does `then`.
fn parked(runtime: &ModelRuntime, done: &Tally, then: fn()) -> Chan<()> {
    let gate = Chan::new(0);
    runtime.spawn(with(&(gate.clone(), done.clone()), move |(gate, done)| {
        gate.recv();
        then();
        done.bump();
    }));
    settle();
    gate
}

#[test]
fn a_goroutine_that_is_woken_as_it_is_disarmed_has_a_guard() {
    check(bounds(2, 2), || {
        let (runtime, done) = (ModelRuntime::with_mprotect_guards(1), Tally::default());
        set_up(|| {
            let gate = parked(&runtime, &done, check_guard);
            runtime.spawn(move || gate.close());
        });
        runtime.disarm();
        assert_eq!(done.settled(), 1);
    });
}

#[test]
fn a_goroutine_that_is_disarmed_in_the_queue_has_a_guard() {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    check(bounds(2, 2), || {
        let (runtime, done) = (ModelRuntime::with_scarce_guards(1), Tally::default());
        set_up(|| {
            runtime.spawn(with(&done, |done| {
                yield_now();
                check_guard();
                done.bump();
            }));
        });
        TAKEN.fetch_add(runtime.disarm(), Relaxed);
        assert_eq!(done.settled(), 1);
    });
    assert!(TAKEN.load(Relaxed) > 0, "no guard was ever taken");
}

#[test]
fn a_dump_runs_only_on_a_stack_with_a_guard() {
    check(bounds(2, 2), || {
        let (runtime, done) = (ModelRuntime::with_mprotect_guards(1), Tally::default());
        set_up(|| {
            let gate = parked(&runtime, &done, check_guard);
            assert_eq!(runtime.disarm(), 1);
            runtime.spawn(move || gate.close());
        });
        runtime.inspect(|| assert!(ModelRuntime::is_guarded()));
        assert_eq!(done.settled(), 1);
    });
}

/// Keeps data in pages below those of a park, while other threads run.
#[inline(never)]
fn check_deep_frame() {
    let mut frame = [1_u8; 16 << 10];
    black_box(&mut frame);
    gopark_runtime::plumbing::shim::thread::yield_now();
    assert!(!black_box(&frame).contains(&0), "a live frame was trimmed");
}

#[test]
fn a_goroutine_that_is_woken_as_it_is_trimmed_keeps_its_frames() {
    check(bounds(2, 2), || {
        let (runtime, done) = (ModelRuntime::new(1), Tally::default());
        set_up(|| {
            let gate = parked(&runtime, &done, check_deep_frame);
            runtime.trim_stacks();
            runtime.spawn(move || gate.close());
        });
        runtime.trim_stacks();
        assert_eq!(done.settled(), 1);
    });
}
