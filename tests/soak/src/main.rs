//! Mixes everything that gopark has, at random and for as long as you like, and checks that no
//! value is lost, doubled or kept waiting.
//!
//! ```text
//! cargo run --release -p gopark-soak -- --seconds 60
//! ```
//!
//! A *round* runs a few *lanes* side by side on one runtime, and each lane runs a few scenarios.
//! Many rounds have one lane and pause between scenarios, because a busy runtime makes up for a
//! lost wake-up and a quiet one does not. The seed fixes the work, but not the threads' timing.
//!
//! Locks are tracked, and any deadlock or leak that is reported is a fault. `GOPARK_TRACK_LOCKS=0`
//! soaks the locks' fast paths instead.

mod actors;
mod channels;
mod containers;
mod diagnosis;
mod goroutines;
mod heap;
mod locks;
mod options;
mod report;
mod runtimes;
mod sockets;
mod threads;
mod timers;
mod watchdog;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use fastrand::Rng;
use gopark::{Runtime, num_goroutines, scope, time};

use options::Options;
use report::Report;

/// One self-checking piece of work. It panics on a fault, and returns its count of operations.
#[derive(Clone, Copy)]
struct Scenario {
    name: &'static str,
    run: fn(&mut Rng) -> usize,
}

macro_rules! scenarios {
    ($($module:ident::{$($name:ident),*},)*) => {
        &[$($(Scenario { name: stringify!($name), run: $module::$name },)*)*]
    };
}

const SCENARIOS: &[Scenario] = scenarios! {
    channels::{pipeline, ping_pong, select_mesh, close_race},
    containers::{map, pool, value, single_flight},
    diagnosis::{handovers, batons},
    goroutines::{spawn_tree, futures, panics, err_group, dumps},
    locks::{bank, readers, cond_queue, wait_group, once, semaphores},
    runtimes::{short_lived, abandon, handed_over, bubble},
    sockets::{tcp_echo, udp_ping_pong, deadlines, close_socket},
    threads::{locked, barrier, hogs, std_mutex},
    timers::{sleepers, stop_race, ticker, context_tree},
};

fn main() -> ExitCode {
    let options = match Options::parse(std::env::args().skip(1)) {
        Ok(options) => options,
        Err(message) => {
            eprintln!("{message}");
            return ExitCode::from(2);
        }
    };
    println!("soak: {options}");
    watchdog::start(options.patience);
    let mut report = Report::new(options.duration);
    diagnosis::audited(|| soak(&options, &mut report));
    report.finish();
    ExitCode::SUCCESS
}

fn soak(options: &Options, report: &mut Report) {
    let mut rng = Rng::with_seed(options.seed);
    let build = |procs| actors::build(Runtime::builder().procs(procs));
    let lasting: Vec<Runtime> = options.procs.iter().copied().map(build).collect();
    let neighbour = build(2);
    actors::set_neighbour(neighbour.handle());
    runtimes::allow_abandoning(options.abandon);

    let start = Instant::now();
    for (&procs, lasting) in options.procs.iter().zip(&lasting).cycle() {
        if start.elapsed() >= options.duration {
            break;
        }
        let fresh = (rng.u8(..4) == 0).then(|| {
            let slice = Duration::from_micros(actors::pick(&mut rng, &[100, 1_000, 10_000]));
            actors::build(Runtime::builder().procs(procs).time_slice(Some(slice)))
        });
        let runtime = fresh.as_ref().unwrap_or(lasting);
        watchdog::observe(runtime.handle(), neighbour.handle());
        let _watched = watchdog::watch("the round", rng.get_seed());
        let (rng, scenarios) = (rng.fork(), options.scenarios.clone());
        runtime.run(move || round(rng, &scenarios));
        drop(fresh);
        report.end_round();
    }
    let _watched = watchdog::watch("the last drops", options.seed);
    drop((lasting, neighbour));
}

fn round(mut rng: Rng, scenarios: &[Scenario]) {
    scope(|s| {
        for _ in 0..actors::pick(&mut rng, &[1, 1, 2, 6]) {
            let rng = rng.fork();
            s.spawn(|| lane(rng, scenarios));
        }
    });
    // A leaked goroutine keeps this loop going, and the watchdog's dump then shows it.
    while num_goroutines() > 1 {
        time::sleep(Duration::from_micros(100));
    }
}

fn lane(mut rng: Rng, scenarios: &[Scenario]) {
    for _ in 0..4 {
        let (scenario, seed) = (actors::pick(&mut rng, scenarios), rng.u64(..));
        let _watched = watchdog::watch(scenario.name, seed);
        report::count(scenario.name, (scenario.run)(&mut Rng::with_seed(seed)));
        time::sleep(actors::micros(&mut rng, 300));
    }
}
