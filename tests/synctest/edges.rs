//! Timers and contexts that cross the edge of a bubble keep to the clock that they were set by.

use std::time::{Duration, Instant};

use gopark::context::{Context, Error};
use gopark::sync::Semaphore;
use gopark::time::{self, Ticker, Timer};
use gopark::{Chan, TryRecvError, select};
use gopark_testkit::{panic_message, wait_until, watchdog};

use crate::{HOUR, SECOND, failure, run};

const BRIEF: Duration = Duration::from_millis(1);

#[track_caller]
fn assert_names_the_bubble(message: &str) {
    assert!(message.contains("outside the synctest bubble"), "{message}");
}

#[test]
fn virtual_time_fires_no_real_timer_ticker_or_context() {
    let (timer, ticker) = (Timer::new(HOUR), Ticker::new(HOUR));
    let (ctx, _) = Context::background().with_timeout(HOUR);
    run(move || {
        time::sleep(2 * HOUR);
        assert_eq!(timer.chan().try_recv(), Err(TryRecvError::Empty));
        assert_eq!(ctx.with_cancel().0.err(), None);
        select! {
            recv(ticker.chan()) => panic!("the ticker fired"),
            recv(ctx.done()) => panic!("the context expired"),
            recv(time::after(HOUR)) => {}
        }
    });
}

#[test]
fn a_real_ticker_that_was_read_in_a_bubble_goes_on_in_real_time() {
    let ticker = Ticker::new(BRIEF);
    let ticks = ticker.chan().clone();
    run(move || {
        time::sleep(HOUR);
        std::thread::sleep(2 * BRIEF);
        ticks.try_recv().unwrap();
    });
    watchdog(move || assert!(ticker.chan().recv().unwrap() <= Instant::now()));
}

#[test]
fn a_virtual_timeout_counts_under_a_parent_with_a_real_one() {
    let (parent, _) = Context::background().with_timeout(HOUR);
    run(move || {
        let start = time::now();
        let (child, _) = parent.with_timeout(2 * HOUR);
        child.done().recv();
        assert_eq!(time::now() - start, 2 * HOUR);
        assert_eq!(parent.err(), None);
    });
}

#[test]
fn receiving_from_a_bubbles_timer_or_ticker_outside_it_panics() {
    let (timer, ticker) = run(|| {
        let ticker = Ticker::new(SECOND);
        time::sleep(HOUR);
        (time::after(BRIEF), ticker)
    });
    assert_names_the_bubble(&panic_message(|| timer.try_recv()));
    assert_names_the_bubble(&panic_message(|| ticker.chan().try_recv()));
    assert_names_the_bubble(&failure(move || _ = timer.recv()));
}

#[test]
fn a_bubbles_context_never_expires_after_it_and_waiting_for_that_panics() {
    let (ctx, cancel) = run(|| Context::background().with_timeout(BRIEF));
    watchdog(move || {
        time::sleep(2 * BRIEF);
        assert_eq!(ctx.err(), None);
        let child = ctx.with_cancel().0;
        assert_names_the_bubble(&panic_message(|| child.done().try_recv()));
        assert_names_the_bubble(&panic_message(|| ctx.after_func(|| ())));
        assert_names_the_bubble(&panic_message(|| Semaphore::new(0).acquire(&ctx, 1)));

        let (timed, _) = ctx.with_timeout(BRIEF);
        timed.done().recv();
        cancel.cancel();
        assert_eq!(child.done().recv(), None);
        assert_eq!(child.err(), Some(Error::Canceled));
    });
}

#[test]
fn a_reset_moves_a_timer_to_the_callers_clock() {
    let (timer, calls) = (Timer::new(HOUR), Chan::new(1));
    let call = calls.sender();
    let (timer, callback) = run(move || {
        let start = time::now();
        timer.reset(2 * HOUR);
        assert_eq!(timer.chan().recv(), Some(start + 2 * HOUR));
        timer.reset(HOUR);
        (timer, time::after_func(HOUR, move || call.send(())))
    });
    watchdog(move || {
        timer.reset(BRIEF);
        assert!(timer.chan().recv().unwrap() <= Instant::now());
        callback.reset(BRIEF);
        wait_until(|| calls.try_recv().is_ok());
    });
}
