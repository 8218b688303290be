//! Records the traces that `page.test.js` opens, in the folder given as the argument.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use gopark::sync::Mutex;
use gopark::{Chan, Runtime, go, goroutine, time, yield_now};

/// `page.test.js` has the same list.
const NAMES: [&str; 5] = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)><!--<script>",
    "\"quotes\" 'and' \\ &amp; ${x}",
    "two\nlines\u{2028}\t",
    "日本語 עברית 🦀",
];

/// Goroutines with awkward names take turns at a lock, and one is left waiting.
fn awkward_names() {
    let lock = Arc::new(Mutex::new(()));
    let never = Chan::<()>::new(0);
    goroutine::Builder::new()
        .name("forgotten")
        .spawn(move || never.recv());
    let workers = NAMES.map(|name| {
        let lock = lock.clone();
        goroutine::Builder::new().name(name).spawn(move || {
            for _ in 0..3 {
                let _held = lock.lock();
                std::thread::sleep(Duration::from_millis(1));
                time::sleep(Duration::from_millis(1));
            }
        })
    });
    for worker in workers {
        worker.join().expect("a worker panicked");
    }
}

/// Each round trip is at least six events.
fn round_trips(pairs: usize, rounds: usize) {
    let clients = (0..pairs).map(|_| {
        let (ping, pong) = (Chan::new(0), Chan::new(0));
        go!([ping, pong] move || ping.into_iter().for_each(|ball| pong.send(ball)));
        go!(move || {
            for ball in 0..rounds {
                ping.send(ball);
                pong.recv();
                if ball % 64 == 0 {
                    yield_now();
                }
            }
            ping.close();
        })
    });
    for client in clients.collect::<Vec<_>>() {
        client.join().expect("a client panicked");
    }
}

fn record(path: &Path, limit: usize, program: fn()) -> io::Result<()> {
    let builder = Runtime::builder().procs(4).trace_limit(limit);
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { builder.build() }?;
    runtime.handle().start_trace(path)?;
    runtime.run(program);
    println!("{}", runtime.handle().stop_trace()?);
    Ok(())
}

fn main() -> io::Result<()> {
    let folder = PathBuf::from(
        std::env::args_os()
            .nth(1)
            .expect("usage: trace_samples FOLDER"),
    );
    std::fs::create_dir_all(&folder)?;
    record(&folder.join("names.html"), 100_000, awkward_names)?;
    record(&folder.join("names.json"), 100_000, awkward_names)?;
    record(&folder.join("full.html"), 1_000, || round_trips(1, 1_000))?;
    record(&folder.join("empty.html"), 1, || ())?;
    record(&folder.join("large.html"), 2_000_000, || {
        round_trips(50, 3_500)
    })
}
