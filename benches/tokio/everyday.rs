//! Rows in the shapes of everyday programs, whose tasks work between their waits.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch, work::*};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{RwLock, mpsc},
    time::{Instant, sleep},
};

pub async fn stages(job: Job) -> Report {
    let (count, (sender, mut items)) = (job.size.ops, mpsc::channel(1));
    let start = Stopwatch::start();
    tokio::spawn(async move {
        for item in 1..=count {
            sender.send(MICROS_9.on(item)).await.unwrap();
        }
    });
    let mut all = 0;
    while let Some(item) = items.recv().await {
        all ^= MICROS_9.on(item);
    }
    assert_eq!(all, MICROS_9.on(MICROS_9.on_all(count)));
    Report::per_op(start, count)
}

pub async fn barrier(job: Job) -> Report {
    let (tasks, rounds) = (job.size.tasks, job.size.ops);
    let mut all = 0;
    let start = Stopwatch::start();
    for round in 0..rounds {
        let spawn = |task| tokio::spawn(async move { MICROS_12.on(round * tasks + task) });
        for handle in Vec::from_iter((1..=tasks).map(spawn)) {
            all ^= handle.await.unwrap();
        }
    }
    assert_eq!(all, MICROS_12.on_all(rounds * tasks));
    Report::per_op(start, rounds)
}

pub async fn worker_pool(job: Job) -> Report {
    let count = job.size.ops;
    let ((feeder, jobs), (sender, mut results)) = (async_channel::bounded(64), mpsc::channel(64));
    let start = Stopwatch::start();
    for _ in 0..job.size.tasks {
        let (jobs, sender) = (jobs.clone(), sender.clone());
        tokio::spawn(async move {
            while let Ok(job) = jobs.recv().await {
                sender.send(MICROS_1.on(job)).await.unwrap();
            }
        });
    }
    tokio::spawn(async move {
        for job in 1..=count {
            feeder.send(job).await.unwrap();
        }
    });
    let mut all = 0;
    for _ in 0..count {
        all ^= results.recv().await.unwrap();
    }
    assert_eq!(all, MICROS_1.on_all(count));
    Report::per_op(start, count)
}

pub async fn timer_reset(job: Job) -> Report {
    const MINUTE: Duration = Duration::from_secs(60);
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let pending = sum_of(tasks, |_| async move {
        let (mut timer, mut pending) = (std::pin::pin!(sleep(MINUTE)), 0);
        for _ in 0..each {
            pending += u64::from(!timer.is_elapsed());
            timer.as_mut().reset(Instant::now() + MINUTE);
        }
        pending
    });
    assert_eq!(pending.await, tasks * each);
    Report::per_op(start, tasks * each)
}

pub async fn read_lock(job: Job) -> Report {
    let (tasks, each) = job.split();
    let offset = Arc::new(RwLock::new(1));
    let start = Stopwatch::start();
    let right = sum_of(tasks, |_| {
        let offset = offset.clone();
        async move {
            let mut all = 0;
            for i in 0..each {
                let offset = offset.read().await;
                all ^= NANOS_20.on(i + *offset);
            }
            u64::from(all == NANOS_20.on_all(each))
        }
    });
    assert_eq!(right.await, tasks);
    Report::per_op(start, tasks * each)
}

pub async fn blocked(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let calls = sum_of(tasks, |_| async move {
        let mut calls = 0;
        for _ in 0..each {
            let call = tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(1)));
            calls += u64::from(call.await.is_ok());
        }
        calls
    });
    assert_eq!(calls.await, tasks * each);
    Report::per_op(start, tasks * each)
}
