//! Concurrent calls on a `Map` must look as if each took effect at one moment while it ran.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use fastrand::Rng;
use gopark_runtime::synctest;
use gopark_sync::Map;
use gopark_testkit::{run, watchdog};

use crate::in_parallel;
use crate::map_model::{Call, Key, Model, Reply};

const WORKERS: u32 = 3;

#[derive(Debug)]
struct Record {
    began: u32,
    ended: u32,
    call: Call,
    reply: Reply,
}

/// Searches for an order of all records that keeps each worker's order, puts a call that ended
/// before another began first, and gets the same replies from the model.
fn is_linearizable(histories: &[Vec<Record>]) -> bool {
    let mut pending = vec![(vec![0; histories.len()], Model::new())];
    let mut tried = HashSet::new();
    while let Some((taken, model)) = pending.pop() {
        let next = |worker: usize| histories[worker].get(taken[worker]);
        let heads = (0..histories.len()).filter_map(|worker| Some((worker, next(worker)?)));
        let Some(first_end) = heads.clone().map(|(_, record)| record.ended).min() else {
            return true;
        };
        for (worker, record) in heads.filter(|(_, record)| record.began < first_end) {
            let (mut taken, mut model) = (taken.clone(), model.clone());
            taken[worker] += 1;
            if record.call.on_model(&mut model) == record.reply
                && tried.insert((taken.clone(), model.clone()))
            {
                pending.push((taken, model));
            }
        }
    }
    false
}

#[derive(Default)]
struct Trial {
    map: Map<Key, u32>,
    clock: AtomicU32,
}

impl Trial {
    fn work(&self, seed: u64, calls: usize) -> Vec<Record> {
        let mut rng = Rng::with_seed(seed);
        let tick = || self.clock.fetch_add(1, Ordering::SeqCst);
        let record = |_| {
            let key = Key {
                family: rng.u32(..2),
                member: rng.u32(..3),
            };
            let call = match rng.u32(..40) {
                0 => Call::Clear,
                _ => Call::random(&mut rng, key),
            };
            if rng.u32(..8) == 0 {
                // Ranging promotes the dirty tables, which misses alone would seldom do here.
                self.map.range(|_, _| true);
            }
            let began = tick();
            let reply = call.on_map(&self.map);
            Record {
                began,
                ended: tick(),
                call,
                reply,
            }
        };
        (0..calls).map(record).collect()
    }
}

#[test]
fn the_checker_tells_an_overlap_from_a_stale_read() {
    let key = Key {
        family: 0,
        member: 0,
    };
    let store_and_miss = |load_began| {
        let record = |began, ended, call, reply| {
            vec![Record {
                began,
                ended,
                call,
                reply,
            }]
        };
        is_linearizable(&[
            record(0, 2, Call::Store(key, 1), Reply::Nothing),
            record(load_began, 4, Call::Load(key), Reply::Value(None)),
        ])
    };
    assert!(store_and_miss(1));
    assert!(!store_and_miss(3));
}

#[test]
fn calls_from_goroutines_and_a_thread_are_linearizable() {
    for procs in [2, 8] {
        run(procs, || {
            for round in 0..6 {
                let trial = Trial::default();
                let work = |worker: u32| trial.work(u64::from(round * 8 + worker), 1000);
                let histories = thread::scope(|s| {
                    let thread = s.spawn(|| work(WORKERS));
                    let mut histories = in_parallel(WORKERS, work);
                    histories.push(thread.join().unwrap());
                    histories
                });
                assert!(is_linearizable(&histories), "{histories:?}");
            }
        });
    }
}

#[test]
fn calls_are_linearizable_under_seeded_schedules() {
    for workload in 0..10 {
        watchdog(move || {
            synctest::explore(10, move || {
                let trial = Trial::default();
                let work = |worker| trial.work(u64::from(workload * 8 + worker), 40);
                let histories = in_parallel(WORKERS, work);
                assert!(is_linearizable(&histories), "{histories:?}");
            });
        });
    }
}
