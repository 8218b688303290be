//! Waits for locks that a context can end.

use gopark::context::Context;
use gopark::sync::{Mutex, WaitGroup};
use gopark::{DeadlockKind, Handle, go, synctest, time};
use gopark_testkit::{panic_message, watchdog};

use crate::{SECOND, assert_mentions, dump_when, find, forever, tracked};

/// Starts two goroutines that each want the other's lock, the second through `ctx`.
fn cycle(ctx: Context) -> [gopark::JoinHandle<()>; 2] {
    let [left, right] = forever([Mutex::new(()), Mutex::new(())]);
    let both = forever(WaitGroup::new());
    both.add(2);
    let meet = move || (both.done(), both.wait());
    [
        go!(move || drop((left.lock(), meet(), right.lock()))),
        go!(move || drop((right.lock(), meet(), left.lock_context(&ctx)))),
    ]
}

#[test]
fn a_cycle_with_such_a_wait_shows_its_holders_and_is_no_deadlock_or_leak() {
    tracked(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let pair = cycle(ctx);
        let dump = dump_when(|dump| {
            let waits = |id| find(dump, id).is_some_and(|listed| listed.lock.is_some());
            waits(pair[0].id()) && waits(pair[1].id())
        });
        let wanted = find(&dump, pair[1].id()).unwrap().lock.as_ref().unwrap();
        assert_eq!(wanted.holders[0].goroutine, Some(pair[0].id()));
        assert_eq!(wanted.holders[0].site.file(), file!());
        assert!(
            dump.deadlocks().is_empty() && dump.leaks().is_empty(),
            "{dump}"
        );
        cancel.cancel();
        pair.into_iter().for_each(|one| one.join().unwrap());
    });
}

#[test]
fn a_bubble_lets_such_a_cycle_time_out_however_often_the_clock_jumps() {
    watchdog(|| {
        synctest::run(|| {
            let pair = cycle(Context::background().with_timeout(2000 * SECOND).0);
            (0..2000).for_each(|_| time::sleep(SECOND));
            pair.into_iter().for_each(|one| one.join().unwrap());
        });
    });
}

#[test]
fn it_is_a_deadlock_if_nothing_can_cancel_the_context() {
    watchdog(|| {
        let report = panic_message(|| {
            synctest::run(|| {
                cycle(Context::background());
                synctest::wait();
                let deadlocks = Handle::current().dump().deadlocks();
                assert!(deadlocks[0].kind == DeadlockKind::Cycle && deadlocks[0].is_certain);
            });
        });
        assert_mentions(&report, &["synctest: deadlock!", "a cycle of waits"]);
        let report = panic_message(|| {
            synctest::run(|| {
                let (ctx, _cancel) = Context::background().with_cancel();
                cycle(ctx).into_iter().for_each(|one| one.join().unwrap());
            });
        });
        assert_mentions(&report, &["all goroutines are asleep", "a cycle of waits"]);
    });
}
