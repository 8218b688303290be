//! The keeper: while a P is idle, some thread is up in time for the earliest timer.

use std::sync::Arc;
use std::time::Duration;

use gopark_runtime::plumbing::model::{Rig, check, pass_time, set_up, settle, stall};
use gopark_runtime::plumbing::{Alarm, Nanos, Trigger, schedule};
use gopark_runtime::time::sleep;

use crate::support::{Tally, bounds, with};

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
    schedule(Nanos::now().after(after), trigger).detach();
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

#[test]
fn a_timer_of_a_stalled_p_meets_a_keeper_that_is_planning_its_sleep() {
    check(bounds(2, 1), || {
        let (rig, rung) = (Rig::new(2), Tally::default());
        rig.spawn(|| ());
        rig.spawn(with(&rung, |rung| {
            set_alarm(rung, HOUR);
            stall();
        }));
        assert_eq!(after(HOUR, &rung), 1);
    });
}

#[test]
fn an_earlier_timer_shortens_the_keepers_sleep() {
    check(bounds(2, 1), || {
        let (rig, rung) = (Rig::new(2), Tally::default());
        rig.spawn(with(&rung, |rung| {
            set_alarm(rung, 3 * HOUR);
            set_alarm(rung, HOUR);
            stall();
        }));
        assert_eq!(after(HOUR, &rung), 1);
    });
}

#[test]
fn a_keeper_that_is_called_to_work_leaves_the_watch_to_another() {
    check(bounds(2, 1), || {
        let (rig, woke) = (Rig::new(2), Tally::default());
        set_up(|| {
            rig.spawn(sleeper(&woke, HOUR));
            settle();
        });
        rig.spawn(stall);
        assert_eq!(after(HOUR, &woke), 1);
    });
}

#[test]
fn a_timer_and_new_work_wake_the_keeper_at_once() {
    check(bounds(2, 1), || {
        let (rig, ran) = (Rig::new(1), Tally::default());
        set_up(|| {
            rig.spawn(sleeper(&ran, HOUR));
            settle();
        });
        pass_time(HOUR + SLACK);
        rig.spawn(ran.task());
        assert_eq!(ran.settled(), 2);
    });
}
