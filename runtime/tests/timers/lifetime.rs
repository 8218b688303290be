//! When timers are freed, and what they outlive.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::time::{self, Ticker, Timer};
use gopark_runtime::{Chan, select};
use gopark_testkit::{in_child, isolated, resident_bytes, run, runtime, wait_until, watchdog};

use crate::{HOUR, MILLISECOND, on_real_clock};

#[test]
fn a_receiver_that_outlives_its_timer_or_ticker_still_fires() {
    on_real_clock(|| {
        let once = Timer::new(MILLISECOND).chan().clone();
        let often = Ticker::new(MILLISECOND).chan().clone();
        assert!(once.recv().is_some());
        assert!(often.recv().unwrap() < often.recv().unwrap());
    });
}

#[test]
fn a_receiver_that_outlives_its_runtime_still_fires() {
    let (once, often) = run(1, || {
        let delay = 50 * MILLISECOND;
        (time::after(delay), Ticker::new(delay))
    });
    watchdog(move || {
        assert!(once.recv().is_some());
        assert!(often.chan().recv().unwrap() < often.chan().recv().unwrap());
    });
}

#[test]
fn a_million_timers_that_nobody_can_hear_take_no_memory() {
    fn churn(rounds: u32) {
        let ready = Chan::<()>::new(0);
        ready.close();
        for round in 0..rounds {
            match round % 64 {
                0 => drop(Ticker::new(HOUR)),
                1 => assert!(time::after_func(HOUR, || {}).stop()),
                2 => select! {
                    recv(ready) -> _ => {}
                    recv(time::after(HOUR)) -> _ => panic!("an hour has not passed"),
                },
                _ => drop(time::after(HOUR)),
            }
        }
    }
    fn growth(rounds: u32) -> usize {
        churn(1000);
        let before = resident_bytes();
        churn(rounds);
        resident_bytes().saturating_sub(before)
    }
    isolated(|| {
        // Under two bytes a timer.
        let grown = run(2, || growth(1_000_000));
        assert!(grown < 2 << 20, "{grown} bytes");
        assert!(watchdog(|| growth(100_000)) < 1 << 20);
    });
}

#[test]
fn a_stopped_function_is_freed_with_its_timer() {
    on_real_clock(|| {
        let owned = Arc::new(());
        let alive = Arc::downgrade(&owned);
        let timer = time::after_func(HOUR, move || drop(owned.clone()));
        timer.stop();
        assert_eq!(alive.strong_count(), 1, "a reset could still run it");
        drop(timer);
        assert_eq!(alive.strong_count(), 0);
    });
}

#[test]
fn a_pending_function_is_freed_with_its_runtime() {
    watchdog(|| {
        let owned = Arc::new(());
        let alive = Arc::downgrade(&owned);
        let runtime = runtime(1);
        runtime.run(|| drop(time::after_func(HOUR, move || drop(owned.clone()))));
        assert_eq!(alive.strong_count(), 1);
        drop(runtime);
        wait_until(|| alive.strong_count() == 0);
    });
}

#[test]
fn an_unread_ticker_and_a_dropped_timer_hide_no_deadlock() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            let _ticker = Ticker::new(Duration::from_micros(100));
            drop(time::after(HOUR));
            Chan::<()>::new(0).recv();
        });
    });
    assert!(!outcome.status.success());
    assert!(outcome.stderr.contains("all goroutines are asleep"));
}
