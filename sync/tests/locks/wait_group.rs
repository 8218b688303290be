use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::WaitGroup;
use gopark::{OnPanic, Runtime, scope, synctest, time};
use gopark_testkit::{
    in_child, on_procs, run, run_serial, runtime, wait_parked, wait_until, watchdog,
};

use crate::assert_panics;

#[test]
fn every_waiter_returns_after_the_last_done_and_the_group_can_be_reused() {
    on_procs(|| {
        let group = WaitGroup::new();
        for _ in 0..200 {
            let finished = AtomicUsize::new(0);
            group.add(4);
            scope(|s| {
                for _ in 0..4 {
                    s.spawn(|| {
                        finished.fetch_add(1, Relaxed);
                        group.done();
                    });
                    s.spawn(|| {
                        group.wait();
                        assert_eq!(finished.load(Relaxed), 4);
                    });
                }
            });
        }
    });
}

#[test]
fn a_plain_thread_waits_for_goroutines_and_the_reverse() {
    watchdog(|| {
        let (runtime, groups) = (runtime(2), Arc::new([WaitGroup::new(), WaitGroup::new()]));
        groups.iter().for_each(|group| group.add(1));
        let theirs = Arc::clone(&groups);
        runtime.handle().spawn(move || {
            theirs[0].wait();
            theirs[1].done();
        });
        thread::scope(|threads| {
            threads.spawn(|| groups[0].add(-1));
            groups[1].wait();
        });
    });
}

#[test]
fn go_counts_its_goroutines_and_those_that_they_start() {
    on_procs(|| {
        let (group, ran) = (Arc::new(WaitGroup::new()), Arc::new(AtomicUsize::new(0)));
        for _ in 0..100 {
            let (inner, ran) = (Arc::clone(&group), Arc::clone(&ran));
            group.go(move || inner.go(move || _ = ran.fetch_add(1, Relaxed)));
        }
        group.wait();
        assert_eq!(ran.load(Relaxed), 100);
    });
}

fn wait_for_a_member_that_panics() {
    let group = Arc::new(WaitGroup::new());
    group.go(|| panic!("member failed"));
    group.wait();
}

#[test]
fn a_panic_under_go_is_reported_at_the_users_call() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            let group = Arc::new(WaitGroup::new());
            group.go(|| panic!("member failed at {}:{}:", file!(), line!()));
            group.wait();
        });
    });
    let mut lines = outcome.stderr.lines();
    let report = lines.find(|line| line.contains("nobody joined it"));
    let (goroutine, site) = report.unwrap().split_once("member failed at ").unwrap();
    assert!(goroutine.contains(site), "{}", outcome.stderr);
}

#[test]
fn a_panic_under_go_that_ends_the_run_releases_no_waiter() {
    watchdog(|| {
        let (runtime, group) = (runtime(2), Arc::new(WaitGroup::new()));
        let shared = Arc::clone(&group);
        assert_panics("member failed", || {
            runtime.run(move || {
                shared.go(|| panic!("member failed"));
                shared.wait();
            });
        });
        // The member has ended once only this test and the waiter hold the group.
        wait_until(|| Arc::strong_count(&group) <= 2);
        let (expired, _) = Context::background().with_timeout(Duration::ZERO);
        assert_eq!(group.wait_context(&expired), Err(Error::DeadlineExceeded));
    });
}

#[test]
fn a_panic_under_go_ends_the_run() {
    for _ in 0..50 {
        assert_panics("member failed", || run(2, wait_for_a_member_that_panics));
    }
}

#[test]
fn a_panic_under_go_that_is_only_logged_still_counts_as_done() {
    watchdog(|| {
        // SAFETY: the goroutines use no thread-local state.
        let runtime = unsafe { Runtime::builder().on_panic(OnPanic::Log).build() };
        runtime.unwrap().run(wait_for_a_member_that_panics);
    });
}

#[test]
fn go_outside_a_goroutine_panics_and_counts_nothing() {
    watchdog(|| {
        let group = Arc::new(WaitGroup::new());
        let message = gopark_testkit::panic_message(|| group.go(|| ()));
        assert!(message.contains("Runtime"), "{message}");
        group.wait();
    });
}

#[test]
fn a_counter_out_of_range_panics_and_is_left_as_it_was() {
    const NEGATIVE: &str = "sync: negative WaitGroup counter";
    const OVERFLOW: &str = "sync: WaitGroup counter overflow";
    let group = WaitGroup::new();
    assert_panics(NEGATIVE, || group.done());
    group.add(2);
    assert_panics(NEGATIVE, || group.add(-3));
    assert_panics(NEGATIVE, || group.add(isize::MIN));
    assert_panics(OVERFLOW, || group.add(i32::MAX as isize));
    assert_panics(OVERFLOW, || group.add(isize::MAX));
    assert_eq!(format!("{group:?}"), "WaitGroup { counter: 2, waiters: 0 }");
}

#[test]
fn reuse_before_a_wait_has_returned_panics_in_the_waiter() {
    run_serial(|| {
        let group = WaitGroup::new();
        group.add(1);
        scope(|s| {
            let reused = "sync: WaitGroup is reused before previous Wait has returned";
            s.spawn(|| assert_panics(reused, || group.wait()));
            wait_parked(1);
            group.done();
            group.add(1);
        });
    });
}

#[test]
fn wait_context_gives_up_at_the_deadline_and_leaves_no_trace() {
    watchdog(|| {
        synctest::run(|| {
            let (group, start, hour) = (WaitGroup::new(), time::now(), Duration::from_secs(3600));
            let (ctx, _) = Context::background().with_timeout(hour);
            group.add(1);
            for _ in 0..2 {
                assert_eq!(group.wait_context(&ctx), Err(Error::DeadlineExceeded));
                assert_eq!(time::now() - start, hour);
            }
            assert_eq!(format!("{group:?}"), "WaitGroup { counter: 1, waiters: 0 }");
            group.done();
            assert_eq!(group.wait_context(&ctx), Ok(()));
        });
    });
}

/// A unit that was lost would hang a waiter, and one left over would end the next round early.
fn race_cancel_with_done(group: &WaitGroup, done_first: bool) {
    let (ctx, cancel) = Context::background().with_cancel();
    let finished = AtomicUsize::new(0);
    let finish = || {
        finished.store(1, Relaxed);
        group.done();
    };
    group.add(1);
    scope(|s| {
        s.spawn(|| match group.wait_context(&ctx) {
            Ok(()) => assert_eq!(finished.load(Relaxed), 1),
            Err(error) => assert_eq!(error, Error::Canceled),
        });
        s.spawn(|| {
            group.wait();
            assert_eq!(finished.load(Relaxed), 1);
        });
        if done_first {
            s.spawn(finish);
            s.spawn(|| cancel.cancel());
        } else {
            s.spawn(|| cancel.cancel());
            s.spawn(finish);
        }
    });
}

#[test]
fn a_cancellation_that_races_with_the_last_done_loses_no_wake_up() {
    on_procs(|| {
        let group = WaitGroup::new();
        (0..1_000).for_each(|round| race_cancel_with_done(&group, round % 2 == 0));
    });
    watchdog(|| {
        synctest::explore(300, || {
            let group = WaitGroup::new();
            (0..2).for_each(|round| race_cancel_with_done(&group, round == 0));
        });
    });
}
