//! `Pool`: an item has one holder at a time, and none is left with no tick to come.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use gopark_runtime::plumbing::model::{
    ModelRuntime, check, pass_time, set_up, settle, stall, wind_down,
};
use gopark_runtime::plumbing::shim::thread::{current, park, yield_now};
use gopark_sync::Pool;

use crate::support::{Plain, Tally, bounds, thread, with};

/// More than the ageing period, with all of an execution's readings of the clock.
const TICK: Duration = Duration::from_secs(2);

/// Each holder writes to it, so loom checks that the pool orders one after the other.
struct Item {
    uses: Plain,
    drops: Tally,
}

impl Drop for Item {
    fn drop(&mut self) {
        self.uses.bump();
        self.drops.bump();
    }
}

struct Fixture {
    pool: Pool<Item>,
    made: Tally,
    drops: Tally,
}

impl Fixture {
    fn new() -> Arc<Self> {
        let (made, drops) = (Tally::default(), Tally::default());
        let counts = (made.clone(), drops.clone());
        let pool = Pool::new(move || {
            counts.0.bump();
            Item {
                uses: Plain::default(),
                drops: counts.1.clone(),
            }
        });
        Arc::new(Fixture { pool, made, drops })
    }

    fn use_item(&self) {
        self.pool.guard().uses.bump();
    }

    /// One is private and one shared. The tick is the runtime's, so no thread starts a real one.
    fn put_two(self: &Arc<Self>, runtime: &ModelRuntime) {
        set_up(|| {
            runtime.spawn(with(self, |it| drop([it.pool.guard(), it.pool.guard()])));
            settle();
        });
    }

    fn assert_all_age_away(&self) {
        settle();
        wind_down();
        for _ in 0..3 {
            pass_time(TICK);
            settle();
        }
        assert_eq!(self.drops.get(), self.made.get(), "an item has no tick");
    }
}

/// Leaves a tick scheduled that will find nothing.
fn arm_and_empty(it: &Fixture) {
    it.use_item();
    drop(it.pool.get());
}

/// Has a goroutine that keeps its P run `prepare`, and then use an item just as a tick comes due.
fn race_with_a_tick(prepare: fn(&Fixture)) {
    let (runtime, it) = (ModelRuntime::new(2), Fixture::new());
    let owner = set_up(|| {
        let (sender, receiver) = mpsc::channel();
        runtime.spawn(with(&it, move |it| {
            prepare(it);
            sender.send(current()).unwrap();
            park();
            it.use_item();
            stall();
        }));
        settle();
        receiver.try_recv().unwrap()
    });
    pass_time(TICK);
    owner.unpark();
    it.assert_all_age_away();
}

#[test]
fn a_put_that_races_with_the_last_tick_is_aged() {
    check(bounds(1, 1), || race_with_a_tick(arm_and_empty));
}

#[test]
fn a_private_item_goes_to_its_owner_or_to_the_tick() {
    check(bounds(1, 1), || race_with_a_tick(Fixture::use_item));
}

#[test]
fn threads_that_share_an_item_take_turns_with_it() {
    check(bounds(3, 2), || {
        let (runtime, it) = (ModelRuntime::new(1), Fixture::new());
        it.put_two(&runtime);
        let other = thread(&it, |it| it.use_item());
        it.use_item();
        other.join();
        it.assert_all_age_away();
    });
}

#[test]
fn dropping_a_pool_during_a_tick_drops_each_item_once() {
    check(bounds(3, 1), || {
        let (runtime, it) = (ModelRuntime::new(1), Fixture::new());
        let drops = it.drops.clone();
        it.put_two(&runtime);
        pass_time(TICK);
        // Loom does not see the tick's `Weak`, so the first order that it tries must have them meet.
        yield_now();
        drop(it);
        assert_eq!(drops.get(), 2, "the tick kept an item");
        assert_eq!(drops.settled(), 2);
    });
}
