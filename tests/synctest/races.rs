//! `race_timers` and `time_limit`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use gopark::sync::Mutex;
use gopark::synctest::{self, Builder};
use gopark::time::{self, Ticker};
use gopark::{Chan, capture, go, select, yield_now};
use gopark_testkit::{in_child_with, panic_message, watchdog};

use crate::{HOUR, SECOND, SEEDS, explore, seed_in};

fn racing() -> Builder {
    Builder::new().race_timers(true)
}

fn explore_with(builder: Builder, seeds: u64, f: impl Fn() + Send + Sync + 'static) {
    watchdog(move || builder.explore(seeds, f));
}

/// `program` has a bug unless it is told that it is fixed. Only a race shows that, and soon.
fn check(symptom: &str, program: fn(bool)) {
    explore(SEEDS, move || program(false));
    let message = panic_message(|| explore_with(racing(), SEEDS, move || program(false)));
    assert!(message.contains(symptom), "{message}");
    let (test, seed) = (std::thread::current(), seed_in(&message));
    println!("{}: found at seed {seed}", test.name().unwrap_or_default());
    explore_with(racing(), 5 * SEEDS, move || program(true));
}

fn work(steps: u32) {
    let mutex = Mutex::new(());
    for _ in 0..steps {
        drop(mutex.lock());
        yield_now();
    }
}

fn stop_after(steps: u32) {
    let timer = time::after_func(Duration::from_nanos(1), || ());
    work(steps);
    assert!(timer.stop(), "it has fired");
}

#[test]
fn a_timer_fires_during_a_long_computation() {
    explore(4, || stop_after(1000));
    let message = panic_message(|| explore_with(racing(), 4, || stop_after(1000)));
    assert!(message.contains("it has fired"), "{message}");
}

#[test]
fn a_timeout_beats_a_result_that_takes_no_time() {
    check("goroutine leak", |is_fixed| {
        let reply = Chan::new(usize::from(is_fixed));
        go!([reply] move || (work(3), reply.send(())));
        select! {
            recv(reply) => {}
            recv(time::after(30 * SECOND)) => {}
        }
    });
}

#[test]
fn a_tick_comes_between_a_close_and_a_stop() {
    check("flushed after the close", |is_fixed| {
        let (is_open, stop) = (Arc::new(Mutex::new(true)), Chan::new(0));
        go!([is_open, stop] move || {
            let ticker = Ticker::new(SECOND);
            loop {
                select! {
                    recv(ticker.chan()) => assert!(*is_open.lock(), "flushed after the close"),
                    recv(stop) => break,
                }
            }
        });
        time::sleep(SECOND * 5 / 2);
        if is_fixed {
            stop.send(());
        }
        *is_open.lock() = false;
        stop.close();
    });
}

#[test]
fn work_that_is_retried_after_each_timeout_gets_done() {
    explore_with(racing(), SEEDS, || {
        let is_in_time = || {
            let timer = time::after_func(SECOND, || ());
            work(50);
            timer.stop()
        };
        while !is_in_time() {}
    });
}

#[test]
fn time_stands_still_during_wait_and_after_the_return() {
    explore_with(racing(), SEEDS, || {
        let has_returned = Arc::new(AtomicBool::new(false));
        for _ in 0..30 {
            let (_timer, is_done) = (time::after(SECOND), Arc::new(AtomicBool::new(false)));
            go!([is_done] move || (work(2), is_done.store(true, SeqCst)));
            let before = time::now();
            synctest::wait();
            assert!(time::now() == before && is_done.load(SeqCst));
        }
        go!([has_returned] move || {
            while !has_returned.load(SeqCst) {
                yield_now();
            }
            stop_after(20);
        });
        has_returned.store(true, SeqCst);
    });
}

#[test]
fn a_race_replays_from_its_seed() {
    fn program() {
        let (start, ticker) = (time::now(), Ticker::new(SECOND));
        let ticks = (0..100).filter(|_| ticker.chan().try_recv().is_ok());
        let ticks = Vec::from_iter(ticks);
        assert!(ticks.len() < 3, "<{ticks:?} in {:?}>", time::since(start));
    }
    let found = panic_message(|| explore_with(racing(), SEEDS, program));
    let seed = seed_in(&found).to_string();
    let replay = in_child_with(&[("GOPARK_SEED", &seed)], || racing().run(program));
    let history = found.lines().next().unwrap();
    assert!(replay.stderr.contains(history), "{found}\n{replay:?}");
}

#[test]
fn the_time_limit_fails_a_test_that_is_stuck_beside_a_heartbeat() {
    let beats = Arc::new(AtomicU64::new(0));
    let stuck = capture!([beats] move || {
        go!([beats] move || loop {
            time::sleep(SECOND);
            beats.fetch_add(1, SeqCst);
        });
        Chan::<()>::new(0).recv();
    });
    let report = panic_message(|| explore_with(Builder::new().time_limit(60 * SECOND), 1, stuck));
    for part in ["time limit of 60s", "\"main\" [chan receive]", "for 1m0s"] {
        assert!(report.contains(part), "{report}");
    }
    assert_eq!(beats.load(SeqCst), 60);
}

#[test]
fn a_test_may_take_all_of_its_limit_and_races_use_none() {
    explore_with(racing().time_limit(HOUR), SEEDS, || {
        let beyond = time::after_func(HOUR + SECOND, || ());
        let _within = time::after(HOUR - SECOND);
        work(20);
        assert!(beyond.stop());
        time::sleep(HOUR);
    });
    let too_long = || time::sleep(HOUR + Duration::from_nanos(1));
    let report = panic_message(|| explore_with(Builder::new().time_limit(HOUR), 1, too_long));
    assert!(report.contains("time limit"), "{report}");
    explore_with(racing().time_limit(Duration::ZERO), 4, || stop_after(9));
    explore_with(racing().time_limit(Duration::MAX), 4, || time::sleep(HOUR));
}
