//! A timer that is reset to a later time stays where it was in the heap, until that time comes.

use std::sync::{Arc, Barrier, mpsc};
use std::time::{Duration, Instant};

use gopark_runtime::plumbing::{Alarm, Trigger, nanotime, schedule};
use gopark_runtime::time::{self, Ticker, Timer};
use gopark_runtime::{Chan, Runtime};
use gopark_testkit::{build, on_procs, run, runtime, wait_until, watchdog};

use crate::{HOUR, MILLISECOND};

#[test]
fn a_timer_fires_once_and_no_sooner_than_its_last_setting() {
    on_procs(|| {
        let timer = Timer::new(MILLISECOND);
        let mut last = Instant::now();
        for _ in 0..20 {
            last = Instant::now();
            assert!(timer.reset(2 * MILLISECOND));
            time::sleep(MILLISECOND / 4);
        }
        let tick = timer.chan().recv().unwrap();
        assert!(last + 2 * MILLISECOND <= tick && tick <= Instant::now());
        assert!(!timer.stop());
    });
}

#[test]
fn a_timer_can_be_brought_forward_again_on_either_side_of_its_first_setting() {
    on_procs(|| {
        for first in [MILLISECOND, HOUR] {
            let timer = Timer::new(first);
            timer.reset(2 * HOUR);
            time::sleep(2 * MILLISECOND);
            assert!(timer.chan().try_recv().is_err());
            assert!(timer.reset(MILLISECOND));
            timer.chan().recv();
        }
    });
}

#[test]
fn a_ticker_takes_up_its_longer_period() {
    on_procs(|| {
        let (ticker, start) = (Ticker::new(MILLISECOND), Instant::now());
        ticker.reset(4 * MILLISECOND);
        let ticks = [(); 2].map(|()| ticker.chan().recv().unwrap());
        assert!(start + 4 * MILLISECOND <= ticks[0] && ticks[0] + 4 * MILLISECOND <= ticks[1]);
    });
}

#[test]
fn a_function_is_called_at_the_later_time_though_its_timer_is_dropped() {
    on_procs(|| {
        let calls = Chan::new(2);
        let sender = calls.clone();
        let timer = time::after_func(MILLISECOND, move || sender.send(Instant::now()));
        let start = Instant::now();
        // On a busy machine, the first setting may have come already.
        let moved = timer.reset(5 * MILLISECOND);
        drop(timer);
        let last = (0..2 - usize::from(moved))
            .map(|_| calls.recv().unwrap())
            .max();
        assert!(start + 5 * MILLISECOND <= last.unwrap());
    });
}

#[test]
fn a_function_can_be_stopped_after_its_first_setting_has_passed() {
    on_procs(|| {
        let held = Arc::new(());
        let theirs = held.clone();
        let timer = time::after_func(MILLISECOND, move || _ = &theirs);
        timer.reset(HOUR);
        time::sleep(3 * MILLISECOND);
        assert!(timer.stop());
        drop(timer);
        wait_until(|| Arc::strong_count(&held) == 1);
    });
}

#[test]
fn a_timer_outlives_the_runtime_that_pushed_it_back() {
    let ticks = run(2, || {
        let timer = Timer::new(20 * MILLISECOND);
        timer.reset(30 * MILLISECOND);
        timer.chan().clone()
    });
    watchdog(move || assert!(ticks.recv().is_some()));
}

#[test]
fn a_ring_for_an_earlier_setting_leaves_the_call_with_the_runtime_that_set_it() {
    /// Holds up the timers that were taken off the heap with it.
    struct Pause(Barrier);
    impl Alarm for Pause {
        fn ring(&self) {
            self.0.wait();
            self.0.wait();
        }
    }
    watchdog(|| {
        let earlier = build(Runtime::builder().procs(1).max_threads(1));
        let (later, pause) = (runtime(1), Arc::new(Pause(Barrier::new(2))));
        let (trigger, (call, called)) = (Trigger::Owned(pause.clone()), mpsc::channel());
        let timer = earlier.run(|| {
            schedule(nanotime(), trigger).detach();
            time::after_func(Duration::ZERO, move || call.send(()).unwrap())
        });
        pause.0.wait();
        let _timer = later.run(move || (timer.reset(100 * MILLISECOND), timer));
        pause.0.wait();
        earlier.run(|| ());
        drop(earlier);
        called.recv().unwrap();
    });
}
