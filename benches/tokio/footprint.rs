//! Rows that measure memory, bursts, the accuracy of sleeps and idle CPU.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch, process::memory};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

/// Tasks that wait on one channel.
struct Crowd {
    gate: async_channel::Sender<()>,
    waiting: Arc<AtomicU64>,
    tracker: TaskTracker,
}

impl Crowd {
    async fn gather(tasks: u64) -> Crowd {
        let (gate, opened) = async_channel::bounded(1);
        let (waiting, tracker) = (Arc::new(AtomicU64::new(0)), TaskTracker::new());
        for _ in 0..tasks {
            let (opened, waiting) = (opened.clone(), waiting.clone());
            tracker.spawn(async move {
                waiting.fetch_add(1, SeqCst);
                assert!(opened.recv().await.is_err());
                waiting.fetch_sub(1, SeqCst);
            });
        }
        while waiting.load(SeqCst) < tasks {
            sleep(Duration::from_millis(1)).await;
        }
        Crowd {
            gate,
            waiting,
            tracker,
        }
    }

    async fn release(self) {
        self.gate.close();
        self.tracker.close();
        self.tracker.wait().await;
        assert_eq!(self.waiting.load(SeqCst), 0);
    }
}

pub async fn parked(job: Job) -> Report {
    let before = memory();
    let crowd = Crowd::gather(job.size.tasks).await;
    let peak = memory();
    crowd.release().await;
    sleep(Duration::from_secs(5)).await;
    Report::burst(job.size.tasks, before, peak, memory())
}

pub async fn cold_burst(job: Job) -> Report {
    let start = Stopwatch::start();
    Crowd::gather(job.size.tasks).await.release().await;
    Report::per_op(start, job.size.tasks)
}

pub async fn idle(job: Job) -> Report {
    let crowd = Crowd::gather(job.size.tasks).await;
    sleep(Duration::from_millis(100)).await;
    let start = Stopwatch::start();
    sleep(Duration::from_secs(1)).await;
    let report = Report::cpu_share(start);
    crowd.release().await;
    report
}

async fn time_sleeps(count: u64, asked: Duration) -> Report {
    let mut lengths = Vec::new();
    for _ in 0..count {
        let start = Instant::now();
        sleep(asked).await;
        lengths.push(start.elapsed());
    }
    Report::sleeps(asked, &lengths)
}

pub async fn short_sleep(job: Job) -> Report {
    time_sleeps(job.size.ops, Duration::from_micros(50)).await
}

pub async fn busy_sleep(job: Job) -> Report {
    static LOOPING: AtomicU64 = AtomicU64::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    let loops = sum_of(job.size.tasks, |_| async {
        LOOPING.fetch_add(1, SeqCst);
        while !STOP.load(SeqCst) {
            std::hint::black_box(());
        }
        1
    });
    while LOOPING.load(SeqCst) < job.size.tasks {
        sleep(Duration::from_millis(1)).await;
    }
    let report = time_sleeps(job.size.ops, Duration::from_millis(1)).await;
    STOP.store(true, SeqCst);
    assert_eq!(loops.await, job.size.tasks);
    report
}
