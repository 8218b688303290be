//! A seed gives one run: in another process, with a trace, and beside other tests.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use gopark::context::Context;
use gopark::sync::{Map, Mutex, Pool, RwMutex};
use gopark::time::{self, Ticker};
use gopark::{Chan, Runtime, go, goroutine, scope, select, synctest};
use gopark_testkit::{build, in_child, in_child_with, run, watchdog};

use crate::{HOUR, SECOND, explore, seed_in};

/// Tells all that happened in a run which uses most of what could make it differ.
fn history() -> String {
    let (start, log) = (time::now(), Mutex::new(String::new()));
    let (left, right) = (Chan::new(1), Chan::new(0));
    let (map, shared, pool) = (Map::new(), RwMutex::new(0), Pool::new(|| 0));
    let (context, _cancel) = Context::background().with_timeout(3 * SECOND);
    let ticker = Ticker::new(SECOND);
    let worker = |number: u32| {
        let (context, _cancel) = context.with_cancel();
        for step in 0..4 {
            let event = select! {
                send(left, number) => None,
                send(right, number) => None,
                recv(left) -> other => other,
                recv(right) -> other => other,
                recv(ticker.chan()) => Some(10),
                recv(context.done()) => Some(11),
            };
            *shared.write() += number;
            pool.put(number);
            map.store((number, step), pool.get());
            let state = (*shared.read(), Vec::from_iter(map.iter().take(2)));
            let (id, now) = (goroutine::id(), time::now() - start);
            *log.lock() += &format!("{id} {now:?} {event:?} {state:?};");
            time::sleep(SECOND * (step % 2));
        }
        context.done().recv();
        *log.lock() += &format!("{number} done;");
    };
    scope(|s| (0..4).for_each(|number| _ = s.spawn(move || worker(number))));
    log.into_inner()
}

fn histories(seeds: u64) -> Vec<String> {
    let all = Arc::new(std::sync::Mutex::new(Vec::new()));
    let inside = Arc::clone(&all);
    explore(seeds, move || {
        let history = history();
        inside.lock().unwrap().push(history);
    });
    std::mem::take(&mut all.lock().unwrap())
}

fn printed_histories(stdout: &str) -> Vec<&str> {
    let lines = stdout.lines();
    Vec::from_iter(lines.filter_map(|line| Some(line.split_once("history: ")?.1)))
}

fn print_history() {
    println!("history: {}", history());
}

#[test]
fn a_seed_replays_alone_in_another_process_with_explore_or_run() {
    // One for each strategy.
    let seeds = [0, 9, 10];
    let replays = seeds.map(|seed| {
        in_child_with(&[("GOPARK_SEED", &seed.to_string())], || {
            synctest::explore(5, print_history);
            synctest::run(print_history);
        })
    });
    let histories = histories(11);
    for (seed, replay) in seeds.into_iter().zip(replays) {
        replay.assert_success();
        assert_eq!(printed_histories(&replay.stdout), [&histories[seed]; 2]);
    }
}

#[test]
fn the_seed_that_a_failure_prints_replays_it_with_a_trace() {
    fn search() {
        synctest::explore(1_000, || {
            let history = history();
            println!("history: {history}");
            assert!(!history.ends_with("2 done;0 done;"), "the rare order");
        });
    }
    let found = in_child(search);
    // In the second child the first outcome is empty, and the variables are not used.
    let seed = Some(&found.stderr).filter(|stderr| !stderr.is_empty());
    let seed = seed.map_or(0, |stderr| seed_in(stderr));
    let trace = format!("{}/replay-{seed}.json", env!("CARGO_TARGET_TMPDIR"));
    let variables = [
        ("GOPARK_SEED", &*seed.to_string()),
        ("GOPARK_TRACE", &trace),
    ];
    let replayed = in_child_with(&variables, search);

    let tried = printed_histories(&found.stdout);
    assert!(seed > 0 && tried.len() as u64 == seed + 1, "{found:?}");
    assert_eq!(printed_histories(&replayed.stdout), tried[seed as usize..]);
    assert!(!found.status.success() && !replayed.status.success());
    assert!(replayed.stderr.contains("the rare order"));
    assert!(fs::read_to_string(&trace).unwrap().contains(file!()));
    fs::remove_file(trace).unwrap();
}

#[test]
fn bubbles_in_parallel_and_beside_a_busy_runtime_keep_their_runs() {
    const SEEDS: u64 = 30;
    let alone = histories(SEEDS);
    assert_eq!(BTreeSet::from_iter(&alone).len() as u64, SEEDS);

    let together = watchdog(|| {
        let slice = Some(Duration::from_micros(100));
        let runtime = build(Runtime::builder().procs(1).time_slice(slice));
        let (stop, mutex) = (Arc::new(AtomicBool::new(false)), Arc::new(Mutex::new(())));
        let noise = [(); 3].map(|()| {
            let (stop, mutex) = (Arc::clone(&stop), Arc::clone(&mutex));
            runtime.handle().spawn(move || {
                let start = time::now();
                while !stop.load(SeqCst) {
                    drop(mutex.lock());
                }
                assert!(time::now() > start, "its clock is real");
            })
        });
        let tests = [(); 4].map(|()| thread::spawn(|| histories(SEEDS)));
        let together = tests.map(|test| test.join().unwrap());
        stop.store(true, SeqCst);
        noise.into_iter().for_each(|noise| noise.join().unwrap());
        together
    });
    together.iter().for_each(|runs| assert_eq!(*runs, alone));
}

#[test]
fn a_goroutine_can_run_a_bubble_and_keeps_its_own_clock() {
    run(1, || {
        let start = time::now();
        let tests = [(); 3].map(|()| go!(|| synctest::run(|| time::sleep(HOUR))));
        tests.into_iter().for_each(|test| test.join().unwrap());
        assert!(time::now() - start < HOUR);
    });
}
