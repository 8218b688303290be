//! Rows that measure memory, bursts, the accuracy of sleeps and idle CPU.

use gopark::{Chan, go, sync::WaitGroup, time::sleep};
use gopark_benches::{Job, Metric, Report, Stopwatch, process::memory};
use std::{
    hint::black_box,
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

/// Goroutines that wait on one channel.
struct Crowd {
    gate: Chan<()>,
    waiting: Arc<AtomicU64>,
    group: Arc<WaitGroup>,
}

impl Crowd {
    fn spawn(tasks: u64, prelude: fn()) -> Crowd {
        let gate = Chan::new(0);
        let (waiting, group) = (Arc::new(AtomicU64::new(0)), Arc::new(WaitGroup::new()));
        for _ in 0..tasks {
            group.add(1);
            go!([gate, waiting, group] move || {
                prelude();
                waiting.fetch_add(1, SeqCst);
                gate.recv();
                waiting.fetch_sub(1, SeqCst);
                group.done();
            });
        }
        Crowd {
            gate,
            waiting,
            group,
        }
    }

    fn gather(tasks: u64, prelude: fn()) -> Crowd {
        let crowd = Crowd::spawn(tasks, prelude);
        while crowd.waiting.load(SeqCst) < tasks {
            sleep(Duration::from_millis(1));
        }
        crowd
    }

    fn release(self) {
        self.gate.close();
        self.group.wait();
        assert_eq!(self.waiting.load(SeqCst), 0);
    }
}

pub fn parked(job: Job) -> Report {
    let before = memory();
    let crowd = Crowd::gather(job.size.tasks, || ());
    let peak = memory();
    crowd.release();
    sleep(Duration::from_secs(5));
    Report::burst(job.size.tasks, before, peak, memory())
}

pub fn unstarted(job: Job) -> Report {
    let before = memory();
    let crowd = Crowd::spawn(job.size.tasks, || ());
    let peak = memory();
    assert_eq!(crowd.waiting.load(SeqCst), 0, "some goroutines started");
    crowd.release();
    Report::of(
        Metric::BytesPerTask,
        (peak - before) as f64 / job.size.tasks as f64,
    )
}

pub fn deep_stack(job: Job) -> Report {
    let before = memory();
    let crowd = Crowd::gather(job.size.tasks, || _ = black_box(&mut [1u8; 48 << 10]));
    sleep(Duration::from_secs(3));
    let bytes = (memory() - before) as f64 / job.size.tasks as f64;
    crowd.release();
    Report::of(Metric::BytesPerTask, bytes)
}

pub fn cold_burst(job: Job) -> Report {
    let start = Stopwatch::start();
    Crowd::gather(job.size.tasks, || ()).release();
    Report::per_op(start, job.size.tasks)
}

/// Each goroutine waits for a datagram that never comes, 100 ms at a time, by way of `call`.
pub fn blocked_burst(job: Job, call: fn(&dyn Fn())) -> Report {
    const TICK: Duration = Duration::from_millis(1);
    let burst = go!(crate::sum_of(job.size.tasks, move |_| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(100 * TICK)).unwrap();
        (0..10).for_each(|_| call(&|| assert!(socket.recv(&mut [0]).is_err())));
        1
    }));
    let mut worst = Duration::ZERO;
    while !burst.is_finished() {
        let start = Instant::now();
        sleep(TICK);
        worst = worst.max(start.elapsed() - TICK);
    }
    assert_eq!(burst.join().unwrap(), job.size.tasks);
    Report::of(Metric::WorstDelayMillis, worst.as_secs_f64() * 1e3)
}

pub fn idle(job: Job) -> Report {
    let crowd = Crowd::gather(job.size.tasks, || ());
    sleep(Duration::from_millis(100));
    let start = Stopwatch::start();
    sleep(Duration::from_secs(1));
    let report = Report::cpu_share(start);
    crowd.release();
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
                black_box(());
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
