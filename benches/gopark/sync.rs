//! Rows that time the `sync` and `context` modules.

use crate::sum_of;
use gopark::{
    context::{self, Context},
    sync::{Cond, Map, Mutex, Pool, RwMutex},
    yield_now,
};
use gopark_benches::{Job, Report, Stopwatch, sum_below};
use std::time::Duration;

pub fn mutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Mutex::new(0);
    let start = Stopwatch::start();
    sum_of(tasks, |_| {
        for _ in 0..each {
            *counter.lock() += 1;
        }
        0
    });
    assert_eq!(*counter.lock(), tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn mutex_park(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Mutex::new(0);
    let start = Stopwatch::start();
    sum_of(tasks, |_| {
        for _ in 0..each {
            let mut guard = counter.lock();
            let seen = *guard;
            yield_now();
            *guard = seen + 1;
        }
        0
    });
    assert_eq!(*counter.lock(), tasks * each);
    Report::per_op(start, tasks * each)
}

pub fn rwmutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let pair = RwMutex::new((0, 0));
    let start = Stopwatch::start();
    let writes = sum_of(tasks, |_| {
        let mut writes = 0;
        for i in 0..each {
            if i % 7 < 2 {
                let mut pair = pair.write();
                pair.0 += 1;
                pair.1 += 1;
                writes += 1;
            } else {
                let pair = pair.read();
                assert_eq!(pair.0, pair.1);
            }
        }
        writes
    });
    assert_eq!(*pair.read(), (writes, writes));
    Report::per_op(start, tasks * each)
}

pub fn cond(job: Job) -> Report {
    let (players, each) = job.split();
    let (turn, changed) = (Mutex::new(0), Cond::new());
    let start = Stopwatch::start();
    sum_of(players, |player| {
        for _ in 0..each {
            let mut turn = turn.lock();
            while *turn % 2 != player {
                changed.wait(&mut turn);
            }
            *turn += 1;
            changed.signal();
        }
        0
    });
    assert_eq!(*turn.lock(), players * each);
    Report::per_op(start, players * each)
}

pub fn map(job: Job) -> Report {
    const KEYS: u64 = 1024;
    let (tasks, each) = job.split();
    let table = Map::new();
    for key in 0..KEYS {
        table.store(key, key);
    }
    let start = Stopwatch::start();
    sum_of(tasks, |task| {
        for i in 0..each {
            let key = (i * 31 + task * 131) % KEYS;
            if i % 100 == 0 {
                table.store(key, key + i * KEYS);
            } else {
                assert_eq!(table.load(&key).unwrap() % KEYS, key);
            }
        }
        0
    });
    Report::per_op(start, tasks * each)
}

pub fn map_new_keys(job: Job) -> Report {
    let (tasks, each) = job.split();
    let table = Map::new();
    let start = Stopwatch::start();
    let total = sum_of(tasks, |task| {
        let mut sum = 0;
        for key in task * each..(task + 1) * each {
            table.store(key, key);
            sum += table.load(&key).unwrap();
        }
        sum
    });
    assert_eq!(total, sum_below(tasks * each));
    Report::per_op(start, tasks * each)
}

pub fn pool(job: Job) -> Report {
    let (tasks, each) = job.split();
    let buffers = Pool::new(|| vec![0u8; 1024]);
    let start = Stopwatch::start();
    let total = sum_of(tasks, |_| {
        let mut bytes = 0;
        for i in 0..each {
            let mut buffer = buffers.get();
            buffer[0] = i as u8;
            bytes += buffer.len() as u64;
            buffers.put(buffer);
        }
        bytes
    });
    assert_eq!(total, tasks * each * 1024);
    Report::per_op(start, tasks * each)
}

pub fn context(job: Job) -> Report {
    let (tasks, each) = job.split();
    let (parent, _cancel_parent) = Context::background().with_cancel();
    let start = Stopwatch::start();
    let total = sum_of(tasks, |_| {
        let mut canceled = 0;
        for _ in 0..each {
            let (ctx, cancel) = parent.with_timeout(Duration::from_secs(60));
            cancel.cancel();
            ctx.done().recv();
            canceled += u64::from(ctx.err() == Some(context::Error::Canceled));
        }
        canceled
    });
    assert_eq!(total, tasks * each);
    Report::per_op(start, tasks * each)
}
