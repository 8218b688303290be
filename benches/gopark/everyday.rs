//! Rows in the shapes of everyday programs, whose goroutines work between their waits.

use crate::sum_of;
use gopark::{
    Chan, go,
    sync::{Map, RwMutex, WaitGroup},
    time::Timer,
};
use gopark_benches::{Job, Report, Stopwatch, work::*};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

pub fn stages(job: Job) -> Report {
    let (count, items) = (job.size.ops, Chan::new(0));
    let start = Stopwatch::start();
    go!([items] move || {
        (1..=count).for_each(|item| items.send(MICROS_9.on(item)));
        items.close();
    });
    let all = items
        .into_iter()
        .fold(0, |all, item| all ^ MICROS_9.on(item));
    assert_eq!(all, MICROS_9.on(MICROS_9.on_all(count)));
    Report::per_op(start, count)
}

pub fn barrier(job: Job) -> Report {
    let (tasks, rounds) = (job.size.tasks, job.size.ops);
    let (all, group) = (Arc::new(AtomicU64::new(0)), Arc::new(WaitGroup::new()));
    let start = Stopwatch::start();
    for round in 0..rounds {
        for task in 1..=tasks {
            group.add(1);
            go!([all, group] move || {
                all.fetch_xor(MICROS_12.on(round * tasks + task), SeqCst);
                group.done();
            });
        }
        group.wait();
    }
    assert_eq!(all.load(SeqCst), MICROS_12.on_all(rounds * tasks));
    Report::per_op(start, rounds)
}

pub fn worker_pool(job: Job) -> Report {
    let count = job.size.ops;
    let (jobs, results) = (Chan::new(64), Chan::new(64));
    let start = Stopwatch::start();
    for _ in 0..job.size.tasks {
        go!([jobs, results] move || {
            for job in jobs {
                results.send(MICROS_1.on(job));
            }
        });
    }
    go!(move || {
        (1..=count).for_each(|job| jobs.send(job));
        jobs.close();
    });
    let all = (0..count).fold(0, |all, _| all ^ results.recv().unwrap());
    assert_eq!(all, MICROS_1.on_all(count));
    Report::per_op(start, count)
}

pub fn timer_reset(job: Job) -> Report {
    const MINUTE: Duration = Duration::from_secs(60);
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let pending = sum_of(tasks, |_| {
        let timer = Timer::new(MINUTE);
        (0..each).map(|_| u64::from(timer.reset(MINUTE))).sum()
    });
    assert_eq!(pending, tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn read_lock(job: Job) -> Report {
    let (tasks, each) = job.split();
    let offset = RwMutex::new(1);
    let start = Stopwatch::start();
    let right = sum_of(tasks, |_| {
        let mut all = 0;
        for i in 0..each {
            let offset = offset.read();
            all ^= NANOS_20.on(i + *offset);
        }
        u64::from(all == NANOS_20.on_all(each))
    });
    assert_eq!(right, tasks);
    Report::per_op(start, tasks * each)
}

pub fn map_writes(job: Job) -> Report {
    const KEYS: u64 = 4096;
    let (tasks, each) = job.split();
    let table = Map::new();
    for key in 0..KEYS {
        table.store(key, key);
    }
    let start = Stopwatch::start();
    sum_of(tasks, |task| {
        for i in 0..each {
            let key = (i / 2 * 31 + i % 2 * 1000 + task * 131) % KEYS;
            if i % 2 == 0 {
                table.store(key, key + i * KEYS);
            } else {
                assert_eq!(table.load(&key).unwrap() % KEYS, key);
            }
        }
        0
    });
    Report::per_op(start, tasks * each)
}

pub fn blocked(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let calls = sum_of(tasks, |_| {
        let block = |_| std::thread::sleep(Duration::from_millis(1));
        (0..each).map(block).count() as u64
    });
    assert_eq!(calls, tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn locked(job: Job) -> Report {
    let _thread = gopark::lock_os_thread();
    crate::scheduler::pingpong(job)
}
