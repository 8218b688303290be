//! The gopark side.

mod footprint;
mod network;
mod programs;
mod scheduler;
mod sync;

use gopark::Runtime;
use gopark_benches::{Job, Report, Row};

fn main() -> anyhow::Result<()> {
    let job = Job::from_args();
    let mut builder = Runtime::builder().procs(job.procs);
    if job.row == Row::Unstarted {
        // Nothing may take the P from the spawner, or what it has spawned would start.
        builder = builder.procs(1).time_slice(None).max_computing_threads(0);
    }
    // SAFETY: no row keeps thread-local state across a call that parks.
    let runtime = unsafe { builder.build() }?;
    print!("{}", runtime.run(move || run(job)));
    Ok(())
}

fn run(job: Job) -> Report {
    match job.row {
        Row::Spawn => scheduler::spawn(job),
        Row::Skynet => scheduler::skynet(job),
        Row::Yield => scheduler::yields(job),
        Row::PingPong => scheduler::pingpong(job),
        Row::Mpmc => scheduler::mpmc(job),
        Row::Select => scheduler::select(job),
        Row::Timers => scheduler::timers(job),
        Row::Mutex => sync::mutex(job),
        Row::MutexPark => sync::mutex_park(job),
        Row::RwMutex => sync::rwmutex(job),
        Row::Cond => sync::cond(job),
        Row::Map => sync::map(job),
        Row::MapNewKeys => sync::map_new_keys(job),
        Row::Pool => sync::pool(job),
        Row::Context => sync::context(job),
        Row::Echo => network::echo(job),
        Row::Http => network::http(),
        Row::Pipeline => programs::pipeline(job),
        Row::Chat => programs::chat(job),
        Row::Cache => programs::cache(job),
        Row::Parked => footprint::parked(job),
        Row::Unstarted => footprint::unstarted(job),
        Row::ShortSleep => footprint::short_sleep(job),
        Row::BusySleep => footprint::busy_sleep(job),
        Row::Idle => footprint::idle(job),
    }
}

/// Runs `task` in `tasks` goroutines at once and adds up their results.
fn sum_of(tasks: u64, task: impl Fn(u64) -> u64 + Sync) -> u64 {
    let task = &task;
    gopark::scope(|scope| {
        let handles: Vec<_> = (0..tasks)
            .map(|index| scope.spawn(move || task(index)))
            .collect();
        handles
            .into_iter()
            .map(|handle| handle.join().unwrap())
            .sum()
    })
}
