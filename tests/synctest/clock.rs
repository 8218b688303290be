//! Time jumps when every goroutine is parked, and only then. That holds for every seed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::{Cond, Mutex, Pool, RwMutex, WaitGroup};
use gopark::time::{self, Ticker, Timer};
use gopark::{Chan, blocking, go, scope, select, synctest, yield_now};

use crate::{HOUR, SECOND, SEEDS, explore, run};

#[test]
fn run_returns_the_value_after_a_year_of_sleep() {
    let year = 365 * 24 * HOUR;
    let slept = run(move || {
        let start = time::now();
        time::sleep(year);
        time::now() - start
    });
    assert_eq!(slept, year);
}

#[test]
fn time_stands_still_while_a_goroutine_can_run() {
    explore(4, || {
        let start = time::now();
        let timer = time::after(Duration::from_nanos(1));
        (0..100).for_each(|_| yield_now());
        blocking(|| std::thread::sleep(Duration::from_millis(2)));
        assert_eq!(time::now(), start);
        assert!(timer.try_recv().is_err());
    });
}

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines() {
    explore(SEEDS, || {
        let (start, woken) = (time::now(), Chan::new(0));
        for hours in [3, 1, 4, 2] {
            go!([woken] move || {
                time::sleep(hours * HOUR);
                woken.send((hours, time::now() - start));
            });
        }
        for hours in 1..=4 {
            assert_eq!(woken.recv(), Some((hours, hours * HOUR)));
        }
    });
}

#[test]
fn timers_fire_stop_and_reset_on_the_virtual_clock() {
    explore(SEEDS, || {
        let (start, calls) = (time::now(), Chan::new(1));
        let (stopped, moved) = (Timer::new(HOUR), Timer::new(HOUR));
        let called = calls.sender();
        time::after_func(2 * HOUR, move || called.send(time::now()));
        time::sleep(HOUR - SECOND);
        assert!(stopped.stop() && moved.reset(3 * HOUR + SECOND));
        assert_eq!(calls.recv(), Some(start + 2 * HOUR));
        select! {
            recv(stopped.chan()) => panic!("a stopped timer fired"),
            recv(moved.chan()) -> tick => assert_eq!(tick, Some(start + 4 * HOUR)),
        }
        assert_eq!(time::now(), start + 4 * HOUR);
    });
}

#[test]
fn a_ticker_keeps_its_phase_and_drops_missed_ticks() {
    explore(SEEDS, || {
        let (start, ticker) = (time::now(), Ticker::new(HOUR));
        let mut ticks = ticker.chan().iter().map(|tick| tick - start);
        assert_eq!(ticks.next(), Some(HOUR));
        time::sleep(3 * HOUR + SECOND);
        assert_eq!(Vec::from_iter(ticks.take(2)), [2 * HOUR, 5 * HOUR]);
    });
}

#[test]
fn a_context_expires_at_its_deadline_and_not_before() {
    explore(SEEDS, || {
        let start = time::now();
        let (parent, _cancel) = Context::background().with_timeout(HOUR);
        let (child, _cancel) = parent.with_timeout(2 * HOUR);
        assert_eq!(child.deadline(), Some(start + HOUR));
        time::sleep(HOUR - Duration::from_nanos(1));
        synctest::wait();
        assert_eq!(child.err(), None);
        time::sleep(Duration::from_nanos(1));
        synctest::wait();
        assert_eq!(child.err(), Some(Error::DeadlineExceeded));
    });
}

#[test]
fn time_passes_for_goroutines_that_wait_for_a_mutex() {
    explore(SEEDS, || {
        let (start, mutex) = (time::now(), Mutex::new(()));
        scope(|s| {
            for _ in 0..5 {
                s.spawn(|| {
                    let _held = mutex.lock();
                    time::sleep(HOUR);
                });
            }
        });
        assert_eq!(time::now() - start, 5 * HOUR);
    });
}

#[test]
fn time_passes_for_the_waiters_of_every_other_lock() {
    explore(SEEDS, || {
        let (start, group) = (time::now(), WaitGroup::new());
        let (data, open, opened) = (RwMutex::new(()), Mutex::new(false), Cond::new());
        let writing = data.write();
        group.add(1);
        let after_an_hour = || assert_eq!(time::now() - start, HOUR);
        scope(|s| {
            s.spawn(|| (drop(data.read()), after_an_hour()));
            s.spawn(|| (drop(data.write()), after_an_hour()));
            s.spawn(|| (group.wait(), after_an_hour()));
            s.spawn(|| {
                let mut open = open.lock();
                while !*open {
                    opened.wait(&mut open);
                }
                after_an_hour();
            });
            time::sleep(HOUR);
            drop(writing);
            group.done();
            *open.lock() = true;
            opened.signal();
        });
    });
}

#[test]
fn wait_returns_once_all_others_are_parked_and_lets_no_time_pass() {
    explore(SEEDS, || {
        let (start, steps) = (time::now(), Arc::new(AtomicU32::new(0)));
        let mutex = Arc::new(Mutex::new(()));
        let held = mutex.lock();
        let worker = go!([steps, mutex] move || {
            (0..50).for_each(|_| yield_now());
            go!([steps] move || steps.fetch_add(1, SeqCst)).join().unwrap();
            drop(mutex.lock());
            steps.fetch_add(1, SeqCst);
            time::sleep(SECOND);
            steps.fetch_add(1, SeqCst);
        });
        synctest::wait();
        assert_eq!(steps.load(SeqCst), 1);
        drop(held);
        synctest::wait();
        assert_eq!((steps.load(SeqCst), time::now()), (2, start));
        worker.join().unwrap();
    });
}

#[test]
fn wait_covers_every_timer_that_is_due() {
    explore(SEEDS, || {
        let calls = Arc::new(AtomicU32::new(0));
        for _ in 0..200 {
            let calls = Arc::clone(&calls);
            time::after_func(SECOND, move || _ = calls.fetch_add(1, SeqCst));
        }
        time::sleep(SECOND);
        synctest::wait();
        assert_eq!(calls.load(SeqCst), 200);
    });
}

#[test]
fn a_pending_function_is_dropped_uncalled_when_the_test_ends() {
    let calls = Chan::new(1);
    let witness = Arc::new(calls.sender());
    let called = Arc::clone(&witness);
    run(move || drop(time::after_func(HOUR, move || called.send(()))));
    assert_eq!((calls.len(), Arc::strong_count(&witness)), (0, 1));
}

#[test]
fn a_pool_ages_on_the_virtual_clock() {
    run(|| {
        let pool = Pool::new(|| 0);
        pool.put(1);
        time::sleep(HOUR);
        assert_eq!(pool.get(), 0);
    });
}

#[test]
fn since_and_until_go_by_the_virtual_clock_and_stop_at_zero() {
    run(|| {
        let (start, end) = (time::now(), time::now() + HOUR);
        time::sleep(SECOND);
        assert_eq!(
            (time::since(start), time::until(end)),
            (SECOND, HOUR - SECOND)
        );
        assert!(time::since(end).is_zero() && time::until(start).is_zero());
    });
}
