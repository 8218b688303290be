use std::time::{Duration, Instant};

use gopark::context::Context;
use gopark::context::Error::{Canceled, DeadlineExceeded};
use gopark::sync::{Cond, Mutex, Semaphore};
use gopark::{TryRecvError, select, time};
use gopark_testkit::{on_procs, run, run_serial, watchdog};

use crate::{HOUR, assert_state, cause, simulate};

#[test]
fn a_context_and_its_children_expire_exactly_at_the_deadline() {
    simulate(|| {
        let deadline = time::now() + HOUR;
        let (parent, cancel) = Context::background().with_deadline(deadline);
        let (child, _) = parent.with_value(1).with_cancel();
        assert_eq!(child.deadline(), Some(deadline));
        time::sleep(HOUR - Duration::from_nanos(1));
        assert_state(&child, None);
        child.done().recv();
        assert_eq!(time::now(), deadline);
        cancel.cancel();
        assert_state(&parent, Some(DeadlineExceeded));
        assert_eq!(cause(&child), "context deadline exceeded");
    });
}

#[test]
fn the_earlier_of_a_parents_and_a_childs_deadline_wins() {
    simulate(|| {
        let start = time::now();
        let (parent, _) = Context::background().with_timeout_cause(2 * HOUR, "parent");
        let (sooner, _) = parent.with_deadline_cause(start + HOUR, "sooner");
        let (later, _) = parent.with_timeout_cause(3 * HOUR, "later");
        assert_eq!(sooner.deadline(), Some(start + HOUR));
        assert_eq!(later.deadline(), Some(start + 2 * HOUR));

        sooner.done().recv();
        assert_state(&parent, None);
        later.done().recv();
        assert_eq!(time::now(), start + 2 * HOUR);
        assert_eq!([&sooner, &later].map(cause), ["sooner", "parent"]);
    });
}

#[test]
fn a_deadline_that_has_passed_cancels_at_once() {
    let root = Context::background();
    let past = Instant::now() - Duration::from_secs(1);
    assert_state(&root.with_deadline(past).0, Some(DeadlineExceeded));
    assert_state(&root.with_timeout(Duration::ZERO).0, Some(DeadlineExceeded));
    assert_eq!(cause(&root.with_deadline_cause(past, "stale").0), "stale");
}

#[test]
fn a_cancel_before_the_deadline_stands_and_ignores_the_deadlines_cause() {
    simulate(|| {
        let (ctx, cancel) = Context::background().with_timeout_cause(HOUR, "slow");
        cancel.cancel();
        time::sleep(2 * HOUR);
        assert_state(&ctx, Some(Canceled));
        assert_eq!(cause(&ctx), "context canceled");
    });
}

#[test]
fn a_huge_timeout_neither_overflows_nor_fires() {
    simulate(|| {
        for timeout in [Duration::MAX, Duration::from_secs(1 << 40)] {
            let (ctx, cancel) = Context::background().with_timeout(timeout);
            time::sleep(1_000 * HOUR);
            assert_state(&ctx, None);
            cancel.cancel();
            assert_state(&ctx, Some(Canceled));
        }
    });
}

fn expire_on_the_real_clock() {
    let (ctx, _) = Context::background().with_timeout(Duration::from_millis(2));
    ctx.done().recv();
    assert!(Instant::now() >= ctx.deadline().unwrap());
    assert_state(&ctx, Some(DeadlineExceeded));
}

#[test]
fn a_timeout_fires_and_is_never_early_in_goroutines_and_plain_threads() {
    on_procs(expire_on_the_real_clock);
    watchdog(expire_on_the_real_clock);
}

#[test]
fn a_timeout_outlives_the_runtime_that_set_it() {
    let ctx = run(1, || {
        Context::background()
            .with_timeout(Duration::from_millis(100))
            .0
    });
    watchdog(move || {
        ctx.done().recv();
        assert_state(&ctx, Some(DeadlineExceeded));
    });
}

#[test]
fn a_timeout_reaches_the_end_of_any_stack_of_layers() {
    simulate(|| {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (start, mut ctx, mut earliest) = (time::now(), Context::background(), 100);
            ctx = ctx.with_timeout(earliest * HOUR).0;
            for _ in 0..30 {
                ctx = match rng.u32(1..200) {
                    hours if hours % 3 == 0 => {
                        earliest = earliest.min(hours);
                        ctx.with_timeout(hours * HOUR).0
                    }
                    other if other % 3 == 1 => ctx.with_value(other),
                    _ => ctx.with_cancel().0,
                };
            }
            ctx.done().recv();
            assert_eq!(time::now() - start, earliest * HOUR, "seed {seed}");
        }
    });
}

#[test]
fn a_deadline_has_passed_even_if_its_timer_has_not_run() {
    let checks: [fn(&Context); 6] = [
        |ctx| assert_eq!(ctx.err(), Some(DeadlineExceeded)),
        |ctx| assert_eq!(ctx.done().try_recv(), Err(TryRecvError::Closed)),
        |ctx| assert!(select! { recv(ctx.done()) => true, default => false }),
        |ctx| assert_eq!(Semaphore::new(1).acquire(ctx, 1), Err(DeadlineExceeded)),
        |ctx| assert!(!ctx.after_func(|| ()).stop()),
        |ctx| {
            let (mutex, other) = (Mutex::new(()), gopark::go!(|| ()));
            assert!(Cond::new().wait_context(&mut mutex.lock(), ctx).is_err());
            assert!(!other.is_finished(), "the wait parked");
        },
    ];
    // The one thread is kept from its timers.
    run_serial(move || {
        for check in checks {
            let timeout = Duration::from_millis(2);
            let (parent, _) = Context::background().with_timeout_cause(timeout, "slow");
            let (child, _) = parent.with_timeout(HOUR);
            child.done();
            std::thread::sleep(timeout);
            check(&child);
            assert_state(&parent, Some(DeadlineExceeded));
            assert_eq!(cause(&child), "slow");
        }
    });
}

#[test]
fn a_cancel_after_the_deadline_is_too_late_even_if_the_timer_has_not_run() {
    run_serial(|| {
        for cancelled in 0..3 {
            let timeout = Duration::from_millis(2);
            let (root, above) = Context::background().with_cancel();
            let (timed, own) = root.with_timeout_cause(timeout, "slow");
            let (child, below) = timed.with_cancel();
            std::thread::sleep(timeout);
            [above, own, below][cancelled].cancel_with_cause("late");
            for ctx in [&child, &timed] {
                assert_state(ctx, Some(DeadlineExceeded));
                assert_eq!(cause(ctx), "slow");
            }
            assert_state(&root, (cancelled == 0).then_some(Canceled));
        }
    });
}

#[test]
fn a_context_that_is_overdue_keeps_its_own_cause_when_its_parent_expires() {
    run_serial(|| {
        let start = Instant::now();
        let [sooner, later] = [20, 21].map(|millis| start + Duration::from_millis(millis));
        let (parent, _) = Context::background().with_deadline_cause(later, "parent");
        let (child, _) = parent.with_deadline_cause(sooner, "child");
        // A child that is born to an expired parent takes after it.
        let was_in_time = Instant::now() < later;
        std::thread::sleep(later - start);
        assert_eq!(cause(&parent), "parent");
        assert!(cause(&child) == "child" || !was_in_time);
    });
}
