//! Programs that use thread-locals, to time with and without the thread-local guard.
//! `benches/guard-cost` runs them.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use gopark::net::{TcpListener, TcpStream};
use gopark::{Chan, Handle, Runtime, go, scope};

/// What a program does for each request or job.
#[derive(Clone, Copy)]
enum Use {
    Nothing,
    EnvLogger,
    Tracing,
    /// A thread-local whose address the compiler keeps, and that is harmless to share.
    KeptAddress,
}

impl Use {
    fn set_up(name: &str) -> Result<Self> {
        Ok(match name {
            "nothing" => Self::Nothing,
            "kept-address" => Self::KeptAddress,
            "env_logger" => {
                let sink = env_logger::Target::Pipe(Box::new(io::sink()));
                let mut logger = env_logger::Builder::new();
                logger.parse_filters("info").target(sink).init();
                Self::EnvLogger
            }
            "tracing" => {
                tracing_subscriber::fmt().with_writer(io::sink).init();
                Self::Tracing
            }
            _ => bail!("no such use: {name}"),
        })
    }

    /// Repeats `step` until it gives nothing.
    #[inline(always)]
    fn between(self, mut step: impl FnMut() -> Option<u64>) {
        thread_local!(static TOTAL: AtomicU64 = const { AtomicU64::new(0) });
        match self {
            Self::Nothing => while step().is_some() {},
            Self::KeptAddress => TOTAL.with(|total| {
                while let Some(number) = step() {
                    black_box(total).fetch_add(number, Relaxed);
                }
            }),
            Self::EnvLogger => {
                while let Some(number) = step() {
                    log::info!("done with {number}");
                }
            }
            Self::Tracing => {
                while let Some(number) = step() {
                    tracing::info!(number, "done");
                }
            }
        }
    }
}

/// 64 clients in the process, each with one request under way. Returns their latencies.
fn server(usage: Use, block_every: Option<u64>) -> Vec<Duration> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = |_| {
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut stream, _) = listener.accept().unwrap();
        go!(move || {
            let mut message = [0; 8];
            usage.between(|| {
                stream.read_exact(&mut message).ok()?;
                let number = u64::from_le_bytes(message);
                if block_every.is_some_and(|every| number % every == 0) {
                    gopark::blocking(|| std::thread::sleep(Duration::from_micros(500)));
                }
                stream.write_all(&message).ok().map(|()| number)
            });
        });
        client
    };
    let clients: Vec<_> = (0..64).map(connect).collect();
    let drive = |(first, mut client): (u64, TcpStream)| {
        let round_trip = |number: u64| {
            let (start, mut reply) = (Instant::now(), [0; 8]);
            client.write_all(&number.to_le_bytes()).unwrap();
            client.read_exact(&mut reply).unwrap();
            assert_eq!(u64::from_le_bytes(reply), number);
            start.elapsed()
        };
        (3 * first..).take(1500).map(round_trip).collect::<Vec<_>>()
    };
    let drivers: Vec<_> = (0..).zip(clients).map(|job| go!(drive(job))).collect();
    let latencies = drivers.into_iter().map(|driver| driver.join().unwrap());
    latencies.flatten().collect()
}

/// 16 workers take jobs of a few microseconds from a channel. Returns how long each job took.
fn pool(usage: Use) -> Vec<Duration> {
    const JOBS: usize = 100_000;
    let (jobs, results) = (Chan::<Instant>::new(64), Chan::new(64));
    scope(|s| {
        for _ in 0..16 {
            s.spawn(|| {
                usage.between(|| {
                    let sent = jobs.recv()?;
                    let result = (0..4000).fold(1, |sum: u64, n| black_box(sum ^ n).rotate_left(1));
                    results.send(sent.elapsed());
                    Some(result)
                });
            });
        }
        s.spawn(|| {
            (0..JOBS).for_each(|_| jobs.send(Instant::now()));
            jobs.close();
        });
        results.iter().take(JOBS).collect()
    })
}

/// Prints milliseconds, the p99 in microseconds, the percentage of would-be migrations that were
/// flagged, and how many were forced.
fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [program, usage] = &arguments[..] else {
        bail!(
            "usage: bench-guard server|blocking-server|pool nothing|env_logger|tracing|kept-address"
        );
    };
    let program = match program.as_str() {
        "server" => |usage| server(usage, None),
        "blocking-server" => |usage| server(usage, Some(200)),
        "pool" => pool,
        _ => bail!("no such program: {program}"),
    };
    let usage = Use::set_up(usage)?;
    // SAFETY: the one thread-local that is held across a park is atomic, and its threads outlive
    // every use.
    unsafe { Runtime::builder().procs(2).build() }?.run(move || {
        let start = Instant::now();
        let mut latencies = program(usage);
        let (elapsed, stats) = (start.elapsed(), Handle::current().stats());
        latencies.sort_unstable();
        let p99 = latencies[latencies.len() * 99 / 100];
        let attempts = stats.migrations - stats.forced_migrations + stats.thread_waits;
        let flagged = 100 * stats.thread_waits / attempts.max(1);
        let (millis, micros) = (elapsed.as_millis(), p99.as_micros());
        println!("{millis} {micros} {flagged} {}", stats.forced_migrations);
    });
    Ok(())
}
