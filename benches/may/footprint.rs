//! Rows that measure the accuracy of sleeps and idle CPU.

use gopark_benches::{Job, Report, Stopwatch};
use may::{coroutine::sleep, go, sync::mpmc};
use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};

pub fn idle(job: Job) -> Report {
    let (gate, opened) = mpmc::channel();
    let wait = |_| {
        let opened = opened.clone();
        go!(move || opened.recv())
    };
    let crowd: Vec<_> = (0..job.size.tasks).map(wait).collect();
    sleep(Duration::from_millis(100));
    let start = Stopwatch::start();
    sleep(Duration::from_secs(1));
    let report = Report::cpu_share(start);
    for _ in &crowd {
        gate.send(()).unwrap();
    }
    for member in crowd {
        assert!(member.join().unwrap().is_ok());
    }
    report
}

fn time_sleeps(count: u64, asked: Duration) -> Report {
    let time_one = |_| {
        let start = Instant::now();
        sleep(asked);
        start.elapsed()
    };
    Report::sleeps(asked, &(0..count).map(time_one).collect::<Vec<_>>())
}

pub fn short_sleep(job: Job) -> Report {
    time_sleeps(job.size.ops, Duration::from_micros(50))
}

pub fn busy_sleep(job: Job) -> Report {
    static LOOPING: AtomicU64 = AtomicU64::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    for _ in 0..job.size.tasks {
        go!(|| {
            LOOPING.fetch_add(1, SeqCst);
            while !STOP.load(SeqCst) {
                std::hint::black_box(());
            }
        });
    }
    while LOOPING.load(SeqCst) < job.size.tasks {
        sleep(Duration::from_millis(1));
    }
    let report = time_sleeps(job.size.ops, Duration::from_millis(1));
    STOP.store(true, SeqCst);
    report
}
