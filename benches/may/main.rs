//! The may side. Every row runs as a coroutine, so that only the workers do any work.

mod everyday;
mod footprint;
mod throughput;

use gopark_benches::{Job, LIGHT_LOAD_PAUSE, Report, Row};
use may::go;

fn main() {
    let job = Job::from_args();
    may::config().set_workers(job.procs);
    let row: fn(Job) -> Report = match job.row {
        Row::Spawn => throughput::spawn,
        Row::Yield => throughput::yields,
        Row::PingPong => throughput::pingpong,
        Row::Mutex => throughput::mutex,
        Row::MutexPark => throughput::mutex_park,
        Row::RwMutex => throughput::rwmutex,
        Row::Cond => throughput::cond,
        Row::Timers => throughput::timers,
        Row::Barrier => everyday::barrier,
        Row::ReadLock => everyday::read_lock,
        Row::Echo | Row::OneConnection => |job| throughput::echo(job, None),
        Row::LightLoad => |job| throughput::echo(job, Some(LIGHT_LOAD_PAUSE)),
        Row::ShortSleep => footprint::short_sleep,
        Row::BusySleep => footprint::busy_sleep,
        Row::Idle => footprint::idle,
        _ => job.decline(),
    };
    print!("{}", go!(move || row(job)).join().expect("the row failed"));
}

/// Runs `task` in `tasks` coroutines at once and adds up their results.
fn sum_of(tasks: u64, task: impl Fn(u64) -> u64 + Clone + Send + 'static) -> u64 {
    let start = |index| {
        let task = task.clone();
        go!(move || task(index))
    };
    let handles: Vec<_> = (0..tasks).map(start).collect();
    handles
        .into_iter()
        .map(|handle| handle.join().unwrap())
        .sum()
}
