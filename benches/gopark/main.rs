//! The gopark side.

mod scheduler;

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
        Row::Skynet => scheduler::skynet(job),
        Row::Yield => scheduler::yields(job),
        Row::PingPong => scheduler::pingpong(job),
        Row::Mpmc => scheduler::mpmc(job),
        Row::Select => scheduler::select(job),
        Row::Timers => scheduler::timers(job),
        _ => job.decline(),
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
