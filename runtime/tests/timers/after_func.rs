//! Timers that call a function.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use gopark_runtime::time::{self, Timer};
use gopark_runtime::{Chan, Handle, TryRecvError, goroutine, synctest, yield_now};
use gopark_testkit::{on_procs, run, run_serial, wait_until, watchdog};

use crate::{HOUR, MICROSECOND, MILLISECOND, SECOND, on_real_clock, on_virtual_clock};

/// A timer that sends what `report` returns.
fn reporting<T: Send + 'static>(delay: Duration, report: fn() -> T) -> (Timer, Chan<T>) {
    let reports = Chan::new(0);
    let sender = reports.clone();
    let timer = time::after_func(delay, move || sender.send(report()));
    (timer, reports)
}

#[test]
fn the_function_runs_in_a_goroutine_of_its_own() {
    on_procs(|| {
        let (_timer, ids) = reporting(MICROSECOND, goroutine::id);
        assert_ne!(ids.recv().unwrap(), goroutine::id());
    });
}

#[test]
fn dropping_the_timer_does_not_cancel_the_call() {
    on_real_clock(|| {
        let (timer, calls) = reporting(2 * MILLISECOND, || ());
        drop(timer);
        assert_eq!(calls.recv(), Some(()));
    });
}

#[test]
fn stop_prevents_the_call_and_says_whether_it_did() {
    on_virtual_clock(|| {
        let (timer, calls) = reporting(SECOND, || ());
        assert!(timer.stop());
        assert!(!timer.stop());
        time::sleep(HOUR);
        assert_eq!(calls.try_recv(), Err(TryRecvError::Empty));

        // This call has started, and cannot end before the receive.
        let (timer, calls) = reporting(SECOND, || ());
        time::sleep(HOUR);
        assert!(!timer.stop());
        assert_eq!(calls.recv(), Some(()));
    });
}

#[test]
fn reset_moves_a_pending_call_and_repeats_a_past_one() {
    on_virtual_clock(|| {
        let start = time::now();
        let (timer, calls) = reporting(SECOND, time::now);
        assert!(timer.reset(2 * SECOND));
        time::sleep(HOUR);
        // The first run is still parked on its send when the second starts.
        assert!(!timer.reset(SECOND));
        time::sleep(HOUR);
        assert_eq!(calls.recv(), Some(start + 2 * SECOND));
        assert_eq!(calls.recv(), Some(start + HOUR + SECOND));
        synctest::wait();
        assert_eq!(calls.try_recv(), Err(TryRecvError::Empty));
    });
}

#[test]
fn its_channel_never_delivers() {
    on_virtual_clock(|| {
        let (timer, calls) = reporting(SECOND, || ());
        calls.recv();
        assert_eq!(timer.chan().try_recv(), Err(TryRecvError::Empty));
    });
}

#[test]
fn each_setting_is_either_run_or_reported_withdrawn() {
    const SETTINGS: usize = 1000;
    on_procs(|| {
        let calls = Chan::new(SETTINGS);
        let sender = Arc::new(calls.clone());
        let alive = Arc::downgrade(&sender);
        let timer = time::after_func(HOUR, move || sender.send(()));
        let mut withdrawn = 0;
        for round in 1..SETTINGS as u32 {
            withdrawn += usize::from(timer.reset((round % 4) * MICROSECOND));
            yield_now();
        }
        withdrawn += usize::from(timer.stop());
        drop(timer);
        wait_until(|| alive.strong_count() == 0);
        assert_eq!(calls.len() + withdrawn, SETTINGS);
    });
}

#[test]
fn an_endless_chain_of_calls_starves_nobody() {
    fn again(quit: Chan<()>) {
        if quit.try_recv() == Err(TryRecvError::Empty) {
            time::after_func(Duration::ZERO, move || again(quit.clone()));
        }
    }
    run(1, || {
        let quit = Chan::new(0);
        again(quit.clone());
        for _ in 0..100 {
            yield_now();
        }
        time::sleep(MILLISECOND);
        quit.close();
    });
}

#[test]
fn what_the_function_owns_is_dropped_where_it_may_park() {
    struct ParksWhenDropped(Chan<bool>);
    impl Drop for ParksWhenDropped {
        fn drop(&mut self) {
            time::sleep(MICROSECOND);
            self.0.send(Handle::try_current().is_some());
        }
    }
    run_serial(|| {
        let drops = Chan::new(0);
        let owned = ParksWhenDropped(drops.clone());
        time::after_func(MICROSECOND, move || {
            let _used = &owned;
        });
        assert_eq!(drops.recv(), Some(true));
    });
}

#[test]
fn a_plain_threads_function_gets_a_thread_and_holds_up_no_other_timer() {
    watchdog(|| {
        let (_first, stuck) = reporting(MICROSECOND, || thread::current().id());
        let (_second, calls) = reporting(2 * MILLISECOND, || thread::current().id());
        let second = calls.recv().unwrap();
        assert_ne!(second, stuck.recv().unwrap());
        assert_ne!(second, thread::current().id());
    });
}

#[test]
fn a_reset_from_a_plain_thread_still_starts_a_goroutine() {
    run(2, || {
        let (timer, calls) = reporting(HOUR, || Handle::try_current().is_some());
        let resetter = thread::spawn(move || timer.reset(MICROSECOND));
        assert_eq!(calls.recv(), Some(true));
        assert!(resetter.join().unwrap());
    });
}

#[test]
fn a_timer_that_outlives_its_runtime_can_be_reset_on_another() {
    let (timer, calls) = run(1, || reporting(HOUR, || ()));
    run(1, move || {
        timer.reset(MICROSECOND);
        assert_eq!(calls.recv(), Some(()));
    });
}

#[test]
fn a_timer_that_is_set_while_every_p_is_idle_is_watched() {
    on_procs(|| {
        gopark_runtime::blocking(|| {
            // Time for the monitor to fall asleep.
            thread::sleep(10 * MILLISECOND);
            let (call, called) = std::sync::mpsc::channel();
            let _timer = time::after_func(40 * MILLISECOND, move || call.send(()).unwrap());
            called.recv().unwrap();
        });
    });
}
