//! The driver: while a P is idle, some thread is up in time for the earliest timer.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{ModelRuntime, check, pass_time, set_up, settle, stall};
use gopark_runtime::plumbing::{Alarm, Trigger, nanotime, schedule};
use gopark_runtime::time::{Timer, sleep};

use crate::support::{Tally, bounds, warm_runtime, with};

const HOUR: Duration = Duration::from_secs(3600);
/// Far more than an execution's readings of the clock add up to.
const SLACK: Duration = Duration::from_secs(1);

impl Alarm for Tally {
    fn ring(&self) {
        self.bump();
    }
}

fn set_alarm(rung: &Tally, after: Duration) {
    let trigger = Trigger::Owned(Arc::new(rung.clone()));
    schedule(nanotime().after(after), trigger).detach();
}

/// The count, once all is quiet and then `time` has passed.
fn after(time: Duration, tally: &Tally) -> usize {
    settle();
    pass_time(time + SLACK);
    tally.settled()
}

fn sleeper(woke: &Tally, time: Duration) -> impl FnOnce() + Send + use<> {
    with(woke, move |woke| {
        sleep(time);
        woke.bump();
    })
}

/// Each timer is the earliest, and the thread that sets it never comes back to it.
fn set_timers_and_stall(rung: &Tally) {
    set_alarm(rung, 3 * HOUR);
    set_alarm(rung, HOUR);
    stall();
}

#[test]
fn the_timer_of_a_stalled_p_gets_a_driver() {
    check(bounds(2, 2), || {
        let (runtime, rung) = (ModelRuntime::new(2), Tally::default());
        runtime.spawn(with(&rung, set_timers_and_stall));
        assert_eq!(after(HOUR, &rung), 1);
    });
}

#[test]
fn an_earlier_timer_shortens_the_drivers_sleep() {
    check(bounds(2, 2), || {
        let (runtime, rung) = (warm_runtime(2), Tally::default());
        runtime.spawn(with(&rung, set_timers_and_stall));
        assert_eq!(after(HOUR, &rung), 1);
    });
}

#[test]
fn a_later_timer_meets_a_driver_that_is_putting_off_its_waking() {
    check(bounds(2, 1), || {
        let (runtime, rung) = (warm_runtime(2), Tally::default());
        runtime.spawn(with(&rung, |rung| {
            // Due at once, so the P may fire it before the driver has planned for it.
            sleep(Duration::from_nanos(1));
            set_alarm(rung, HOUR);
            stall();
        }));
        assert_eq!(after(HOUR, &rung), 1);
    });
}

#[test]
fn a_driver_that_is_called_to_work_leaves_the_watch_to_another() {
    check(bounds(1, 1), || {
        let (runtime, woke) = (warm_runtime(3), Tally::default());
        set_up(|| {
            runtime.spawn(sleeper(&woke, HOUR));
            settle();
        });
        runtime.spawn(stall);
        runtime.spawn(stall);
        assert_eq!(after(HOUR, &woke), 1);
    });
}

#[test]
fn sleepers_that_are_due_together_spread_over_the_ps() {
    check(bounds(2, 1), || {
        let (runtime, woke) = (warm_runtime(2), Tally::default());
        set_up(|| {
            for _ in 0..2 {
                runtime.spawn(with(&woke, |woke| {
                    sleep(HOUR);
                    woke.stalling_task()();
                }));
            }
            settle();
        });
        assert_eq!(after(HOUR, &woke), 2);
    });
}

#[test]
fn a_timer_and_new_work_wake_the_driver_at_once() {
    check(bounds(2, 1), || {
        let (runtime, ran) = (ModelRuntime::new(1), Tally::default());
        set_up(|| {
            runtime.spawn(sleeper(&ran, HOUR));
            settle();
        });
        pass_time(HOUR + SLACK);
        runtime.spawn(ran.task());
        assert_eq!(ran.settled(), 2);
    });
}

#[test]
fn a_timer_that_is_pushed_back_as_it_rings_ticks_once_at_the_later_time() {
    check(bounds(2, 1), || {
        let (runtime, ticks) = (warm_runtime(2), Tally::default());
        runtime.spawn(with(&ticks, |ticks| {
            // Due at once, so the other P may be ringing it.
            let timer = Timer::new(Duration::from_nanos(1));
            assert!(timer.reset(HOUR));
            timer.chan().recv();
            ticks.bump();
            assert!(!timer.stop());
        }));
        assert_eq!(ticks.settled(), 0);
        assert_eq!(after(HOUR, &ticks), 1);
    });
}
