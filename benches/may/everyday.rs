//! Rows in the shapes of everyday programs, whose coroutines work between their waits.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch, work::*};
use may::{go, sync::RwLock};
use std::sync::Arc;

pub fn barrier(job: Job) -> Report {
    let (tasks, rounds) = (job.size.tasks, job.size.ops);
    let mut all = 0;
    let start = Stopwatch::start();
    for round in 0..rounds {
        let spawn = |task| go!(move || MICROS_12.on(round * tasks + task));
        for handle in Vec::from_iter((1..=tasks).map(spawn)) {
            all ^= handle.join().unwrap();
        }
    }
    assert_eq!(all, MICROS_12.on_all(rounds * tasks));
    Report::per_op(start, rounds)
}

pub fn read_lock(job: Job) -> Report {
    let (tasks, each) = job.split();
    let offset = Arc::new(RwLock::new(1));
    let start = Stopwatch::start();
    let right = sum_of(tasks, move |_| {
        let mut all = 0;
        for i in 0..each {
            let offset = offset.read().unwrap();
            all ^= NANOS_20.on(i + *offset);
        }
        u64::from(all == NANOS_20.on_all(each))
    });
    assert_eq!(right, tasks);
    Report::per_op(start, tasks * each)
}
