//! Rows that time the scheduler, channels, locks and timers.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch, sum_below};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::{Mutex, RwLock, mpsc},
    task::yield_now,
};
use tokio_util::task::TaskTracker;

pub async fn spawn(job: Job) -> Report {
    let (tasks, waves) = job.split();
    let counter = Arc::new(AtomicU64::new(0));
    let start = Stopwatch::start();
    for _ in 0..waves {
        let tracker = TaskTracker::new();
        for _ in 0..tasks {
            let counter = counter.clone();
            tracker.spawn(async move {
                counter.fetch_add(1, SeqCst);
            });
        }
        tracker.close();
        tracker.wait().await;
    }
    assert_eq!(counter.load(SeqCst), tasks * waves);
    Report::per_op(start, tasks * waves)
}

pub async fn skynet(job: Job) -> Report {
    fn spawn_node(parent: mpsc::Sender<u64>, first: u64, leaves: u64) {
        tokio::spawn(async move {
            if leaves == 1 {
                return parent.send(first).await.unwrap();
            }
            let (sender, mut children) = mpsc::channel(10);
            for child in 0..10 {
                spawn_node(sender.clone(), first + child * (leaves / 10), leaves / 10);
            }
            let mut sum = 0;
            for _ in 0..10 {
                sum += children.recv().await.unwrap();
            }
            parent.send(sum).await.unwrap();
        });
    }

    let (leaves, trees) = job.split();
    let start = Stopwatch::start();
    for _ in 0..trees {
        let (sender, mut root) = mpsc::channel(1);
        spawn_node(sender, 0, leaves);
        assert_eq!(root.recv().await, Some(sum_below(leaves)));
    }
    Report::per_op(start, trees * ((leaves * 10 - 1) / 9))
}

pub async fn yields(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let total = sum_of(tasks, |_| async move {
        let mut resumed = 0;
        for _ in 0..each {
            yield_now().await;
            resumed += 1;
        }
        resumed
    });
    assert_eq!(total.await, tasks * each);
    Report::per_op(start, tasks * each)
}

pub async fn pingpong(job: Job) -> Report {
    let trips = job.size.ops;
    let (ping, mut pinged) = mpsc::channel(1);
    let (pong, mut ponged) = mpsc::channel(1);
    let start = Stopwatch::start();
    tokio::spawn(async move {
        while let Some(ball) = pinged.recv().await {
            pong.send(ball + 1).await.unwrap();
        }
    });
    let mut ball = 0;
    for _ in 0..trips {
        ping.send(ball).await.unwrap();
        ball = ponged.recv().await.unwrap();
    }
    assert_eq!(ball, trips);
    Report::per_op(start, trips)
}

pub async fn mpmc(job: Job) -> Report {
    let (tasks, each) = job.split();
    let (sender, receiver) = async_channel::bounded(128);
    let start = Stopwatch::start();
    for _ in 0..tasks {
        let sender = sender.clone();
        tokio::spawn(async move {
            for value in 0..each {
                sender.send(value).await.unwrap();
            }
        });
    }
    drop(sender);
    let total = sum_of(tasks, |_| {
        let receiver = receiver.clone();
        async move {
            let mut sum = 0;
            while let Ok(value) = receiver.recv().await {
                sum += value;
            }
            sum
        }
    });
    assert_eq!(total.await, tasks * sum_below(each));
    Report::per_op(start, tasks * each)
}

pub async fn select(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let [mut a, mut b, mut c, mut d] = [(); 4].map(|()| {
        let (sender, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            for value in 0..each {
                sender.send(value).await.unwrap();
            }
        });
        receiver
    });
    let mut sum = 0;
    for _ in 0..tasks * each {
        sum += tokio::select! {
            Some(value) = a.recv() => value,
            Some(value) = b.recv() => value,
            Some(value) = c.recv() => value,
            Some(value) = d.recv() => value,
        };
    }
    assert_eq!(sum, tasks * sum_below(each));
    Report::per_op(start, tasks * each)
}

pub async fn mutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Arc::new(Mutex::new(0));
    let start = Stopwatch::start();
    sum_of(tasks, |_| {
        let counter = counter.clone();
        async move {
            for _ in 0..each {
                *counter.lock().await += 1;
            }
            0
        }
    })
    .await;
    assert_eq!(*counter.lock().await, tasks * each);
    Report::per_op(start, tasks * each)
}

pub async fn mutex_park(job: Job) -> Report {
    let (tasks, each) = job.split();
    let counter = Arc::new(Mutex::new(0));
    let start = Stopwatch::start();
    sum_of(tasks, |_| {
        let counter = counter.clone();
        async move {
            for _ in 0..each {
                let mut guard = counter.lock().await;
                let seen = *guard;
                yield_now().await;
                *guard = seen + 1;
            }
            0
        }
    })
    .await;
    assert_eq!(*counter.lock().await, tasks * each);
    Report::per_op(start, tasks * each)
}

pub async fn rwmutex(job: Job) -> Report {
    let (tasks, each) = job.split();
    let pair = Arc::new(RwLock::new((0, 0)));
    let start = Stopwatch::start();
    let writes = sum_of(tasks, |_| {
        let pair = pair.clone();
        async move {
            let mut writes = 0;
            for i in 0..each {
                if i % 7 < 2 {
                    let mut pair = pair.write().await;
                    pair.0 += 1;
                    pair.1 += 1;
                    writes += 1;
                } else {
                    let pair = pair.read().await;
                    assert_eq!(pair.0, pair.1);
                }
            }
            writes
        }
    })
    .await;
    assert_eq!(*pair.read().await, (writes, writes));
    Report::per_op(start, tasks * each)
}

pub async fn timers(job: Job) -> Report {
    let (tasks, each) = job.split();
    let start = Stopwatch::start();
    let on_time = sum_of(tasks, |_| async move {
        let began = Instant::now();
        for _ in 0..each {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        u64::from(began.elapsed() >= Duration::from_millis(each))
    });
    assert_eq!(on_time.await, tasks);
    Report::per_op(start, tasks * each)
}
