//! A tour of gopark in a few seconds, with timings taken as it runs.
//!
//! ```text
//! cargo run --release --example tour [-- GOROUTINES]
//! ```
//!
//! GOROUTINES sets the size of every stop. It is 200,000 by default, which takes about 1 GB.

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::sync::{Mutex, WaitGroup};
use gopark::{
    Chan, Handle, Receiver, Runtime, Sender, go, num_goroutines, num_procs, select, time,
};

const DEFAULT_SIZE: u32 = 200_000;

fn main() -> ExitCode {
    let args = Vec::from_iter(std::env::args_os().skip(1));
    let size = match &args[..] {
        [] => Some(DEFAULT_SIZE),
        [size] => size
            .to_str()
            .and_then(|it| it.parse().ok())
            .map(NonZero::get),
        _ => None,
    };
    let Some(size) = size else {
        eprintln!("usage: tour [GOROUTINES], where GOROUTINES is a positive whole number");
        return ExitCode::from(2);
    };

    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = match unsafe { Runtime::new() } {
        Ok(runtime) => runtime,
        Err(error) => {
            eprintln!("tour: {error}");
            return ExitCode::FAILURE;
        }
    };
    runtime.run(move || {
        println!("gopark with GOPARK_PROCS={}", num_procs());
        if cfg!(debug_assertions) {
            println!("This is a debug build: add --release for real timings.");
        }
        spawning(size);
        ping_pong(size);
        selecting(size);
        contention(size);
        parking(size);
    });
    ExitCode::SUCCESS
}

fn report(stop: &str, what: String, start: Instant, operations: u64) {
    let total = start.elapsed();
    let each = total.as_nanos() / u128::from(operations);
    println!("{stop:<9}{what:<60}{total:>8.1?}{each:>7} ns each");
}

/// `go!` starts a goroutine, and `join` takes its result.
fn spawning(count: u32) {
    let start = Instant::now();
    let handles = Vec::from_iter((1..=count).map(|n| go!(move || u64::from(n))));
    let sum: u64 = handles.into_iter().map(|it| it.join().unwrap()).sum();
    let what = format!("{count} goroutines returned a sum of {sum}");
    report("go!", what, start, count.into());
}

/// On an unbuffered channel, the sender and the receiver meet.
fn ping_pong(trips: u32) {
    fn echo(pings: Receiver<u32>, pongs: Sender<u32>) {
        for ball in pings {
            pongs.send(ball + 1);
        }
    }

    let start = Instant::now();
    let (pings, pongs) = (Chan::new(0), Chan::new(0));
    go!(echo(pings.receiver(), pongs.sender()));
    let mut ball = 0;
    for _ in 0..trips {
        pings.send(ball);
        ball = pongs.recv().unwrap();
    }
    pings.close();
    let what = format!("{ball} round trips between two goroutines");
    report("channel", what, start, trips.into());
}

/// `select!` waits on several channels. `None` switches an arm off, like Go's nil channel.
fn selecting(count: u32) {
    fn produce(count: u32) -> Option<Receiver<u32>> {
        let values = Chan::new(16);
        go!([values] move || {
            (0..count).for_each(|n| values.send(n));
            values.close();
        });
        Some(values.receiver())
    }

    let start = Instant::now();
    let (mut left, mut right) = (produce(count), produce(count));
    let timeout = time::after(Duration::from_secs(3600));
    let mut merged = 0;
    while left.is_some() || right.is_some() {
        select! {
            recv(left) -> value => match value {
                Some(_) => merged += 1,
                None => left = None,
            },
            recv(right) -> value => match value {
                Some(_) => merged += 1,
                None => right = None,
            },
            recv(timeout) -> _ => panic!("the producers took over an hour"),
        }
    }
    let what = format!("{merged} values merged from two channels, with a timeout");
    report("select!", what, start, merged);
}

/// Goroutines that wait for a mutex park, and leave their threads to others.
fn contention(increments: u32) {
    const WORKERS: u32 = 64;

    let start = Instant::now();
    let (counter, workers) = (Arc::new(Mutex::new(0)), Arc::new(WaitGroup::new()));
    for _ in 0..WORKERS {
        let counter = counter.clone();
        workers.go(move || (0..increments).for_each(|_| *counter.lock() += 1));
    }
    workers.wait();
    let total: u64 = *counter.lock();
    let what = format!("{total} increments by {WORKERS} goroutines under one lock");
    report("mutex", what, start, total);
}

/// A parked goroutine costs about a page of memory, and no thread.
fn parking(count: u32) {
    let (start, memory_before) = (Instant::now(), resident_bytes());
    let gate = Chan::<()>::new(0);
    let (started, ended) = (Arc::new(WaitGroup::new()), Arc::new(WaitGroup::new()));
    for _ in 0..count {
        started.add(1);
        ended.add(1);
        go!([gate, started, ended] move || {
            started.done();
            gate.recv();
            ended.done();
        });
    }
    started.wait();
    let threads = Handle::current().stats().threads;
    let what = format!("{count} goroutines wait on one channel, on {threads} threads");
    report("park", what, start, count.into());
    assert!(num_goroutines() > count as usize);
    if let Some((before, after)) = memory_before.zip(resident_bytes()) {
        let each = after.saturating_sub(before) / u64::from(count);
        println!("{:<9}{each} bytes more are resident for each", "memory");
    }

    let start = Instant::now();
    gate.close();
    ended.wait();
    report(
        "wake",
        format!("{count} goroutines woken by one close"),
        start,
        count.into(),
    );
}

/// `None` where there is no `/proc`.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
