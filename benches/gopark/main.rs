//! The gopark side.

mod everyday;
mod footprint;
mod network;
mod programs;
mod scheduler;
mod sync;

use gopark::{Handle, Runtime};
use gopark_benches::{Job, LIGHT_LOAD_PAUSE, Metric, Report, Row};

fn main() -> anyhow::Result<()> {
    let job = Job::from_args();
    let mut builder = Runtime::builder().procs(job.procs);
    if job.row == Row::Unstarted {
        // Nothing may take the P from the spawner, or what it has spawned would start.
        builder = builder.procs(1).time_slice(None).max_computing_threads(0);
    }
    // SAFETY: no row keeps thread-local state across a call that parks.
    let runtime = unsafe { builder.build() }?;
    let report = runtime.run(move || {
        if job.record {
            record(job)
        } else {
            Ok(run(job))
        }
    })?;
    print!("{report}");
    Ok(())
}

/// Runs the row under a recording that is thrown away.
fn record(job: Job) -> anyhow::Result<Report> {
    let path = std::env::current_exe()?.with_extension(format!("{}.html", std::process::id()));
    let handle = Handle::current();
    handle.start_trace(&path)?;
    let report = run(job);
    let summary = handle.stop_trace()?;
    std::fs::remove_file(&path)?;
    anyhow::ensure!(
        summary.dropped_events == 0,
        "the recording dropped events: lower --ops"
    );
    Ok(report.and(
        Metric::EventsPerOp,
        summary.events as f64 / job.size.ops as f64,
    ))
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
        Row::Stages => everyday::stages(job),
        Row::Barrier => everyday::barrier(job),
        Row::WorkerPool => everyday::worker_pool(job),
        Row::TimerReset => everyday::timer_reset(job),
        Row::ReadLock => everyday::read_lock(job),
        Row::MapWrites => everyday::map_writes(job),
        Row::Blocked => everyday::blocked(job),
        Row::Locked => everyday::locked(job),
        Row::Echo | Row::OneConnection => network::echo(job, None),
        Row::LightLoad => network::echo(job, Some(LIGHT_LOAD_PAUSE)),
        Row::Http => network::http(),
        Row::Pipeline => programs::pipeline(job),
        Row::Chat => programs::chat(job),
        Row::Cache => programs::cache(job),
        Row::Parked => footprint::parked(job),
        Row::Unstarted => footprint::unstarted(job),
        Row::ShortSleep => footprint::short_sleep(job),
        Row::BusySleep => footprint::busy_sleep(job),
        Row::ColdBurst => footprint::cold_burst(job),
        Row::DeepStack => footprint::deep_stack(job),
        Row::BlockedBurst => footprint::blocked_burst(job, |call| call()),
        Row::BlockingBurst => footprint::blocked_burst(job, |call| gopark::blocking(call)),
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
