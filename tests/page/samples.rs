//! Records the traces that `page.test.js` opens, in the folder given as the argument.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::sync::{Mutex, RwMutex};
use gopark::{Chan, Handle, Runtime, go, goroutine, select, synctest, time, yield_now};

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

#[track_caller]
fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> gopark::JoinHandle<()> {
    goroutine::Builder::new().name(name).spawn(body)
}

fn sleep(millis: u64) {
    time::sleep(Duration::from_millis(millis));
}

/// On a virtual clock. Four goroutines queue for 100 ms behind one that holds a mutex. Then a writer,
/// and three readers behind it, wait for 50 ms for one reader. All the while, select loops idle.
fn held_locks(path: PathBuf) {
    static MUTEX: Mutex<()> = Mutex::new(());
    static SHARED: RwMutex<()> = RwMutex::new(());
    Handle::current()
        .start_trace(path)
        .expect("the path is free");
    let quit = Chan::<()>::new(0);
    for _ in 0..20 {
        go!([quit] move || select! { recv(quit) -> _ => {} });
    }
    spawn("slow holder", || {
        let _held = MUTEX.lock();
        sleep(100);
    });
    synctest::wait();
    (0..4).for_each(|_| drop(spawn("queuer", || drop(MUTEX.lock()))));
    sleep(200);

    spawn("slow reader", || {
        let _held = SHARED.read();
        sleep(50);
    });
    synctest::wait();
    spawn("writer", || drop(SHARED.write()));
    synctest::wait();
    (0..3).for_each(|_| drop(spawn("reader", || drop(SHARED.read()))));
    sleep(100);
    quit.close();
    synctest::wait();
}

fn crunch() {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(300) {}
}

fn leak() {
    Chan::new(0).send(());
}

/// A hog that loses its P, three leaks, a worker that is merely idle, and a thread that holds a lock.
fn troubles() {
    static LOCK: Mutex<()> = Mutex::new(());
    let jobs = Chan::new(0);
    let theirs = jobs.clone();
    spawn("idler", move || theirs.into_iter().for_each(drop));
    (0..3).for_each(|_| drop(gopark::spawn(leak)));
    let hog = gopark::spawn(crunch);
    let held = LOCK.lock();
    let waiter = spawn("waiter", || drop(LOCK.lock()));
    for job in 0..5 {
        sleep(10);
        jobs.send(job);
    }
    let keeper = std::thread::Builder::new().name("keeper".into());
    keeper.spawn(|| drop(held)).expect("a thread");
    for goroutine in [hog, waiter] {
        goroutine.join().expect("it panicked");
    }
}

/// The end of a long run, beside a goroutine that has blocked its thread since before.
fn last_moments(path: &Path) -> io::Result<()> {
    let runtime = Runtime::builder().trace_limit(2_000).build_threaded()?;
    let (started, has_started) = std::sync::mpsc::channel();
    runtime.handle().spawn(move || {
        let _ = started.send(());
        std::thread::sleep(Duration::from_secs(3600));
    });
    let _ = has_started.recv();
    runtime
        .handle()
        .start_flight_recorder(Duration::from_secs(3600))?;
    runtime.run(|| round_trips(1, 1_000));
    runtime.handle().snapshot_trace(path).map(drop)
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

fn record(path: &Path, procs: usize, limit: usize, program: fn()) -> io::Result<()> {
    let builder = Runtime::builder().procs(procs).trace_limit(limit);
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
    record(&folder.join("names.html"), 4, 100_000, awkward_names)?;
    record(&folder.join("names.json"), 4, 100_000, awkward_names)?;
    record(&folder.join("troubles.html"), 1, 100_000, troubles)?;
    for name in ["locks.html", "locks.json"] {
        let path = folder.join(name);
        synctest::run(|| held_locks(path));
    }
    last_moments(&folder.join("flight.html"))?;
    record(&folder.join("full.html"), 4, 1_000, || {
        round_trips(1, 1_000)
    })?;
    record(&folder.join("empty.html"), 4, 1, || ())?;
    record(&folder.join("large.html"), 4, 2_000_000, || {
        round_trips(50, 3_500)
    })
}
