//! The tokio side. Every row runs as a task, so that only the workers do any work.

mod everyday;
mod footprint;
mod network;
mod throughput;

use gopark_benches::{Job, LIGHT_LOAD_PAUSE, Report, Row};

fn main() -> anyhow::Result<()> {
    let job = Job::from_args();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(job.procs)
        .enable_all()
        .build()?;
    print!("{}", runtime.block_on(runtime.spawn(run(job)))?);
    Ok(())
}

async fn run(job: Job) -> Report {
    match job.row {
        Row::Spawn => throughput::spawn(job).await,
        Row::Skynet => throughput::skynet(job).await,
        Row::Yield => throughput::yields(job).await,
        Row::PingPong => throughput::pingpong(job).await,
        Row::Mpmc => throughput::mpmc(job).await,
        Row::Select => throughput::select(job).await,
        Row::Mutex => throughput::mutex(job).await,
        Row::MutexPark => throughput::mutex_park(job).await,
        Row::RwMutex => throughput::rwmutex(job).await,
        Row::Timers => throughput::timers(job).await,
        Row::Stages => everyday::stages(job).await,
        Row::Barrier => everyday::barrier(job).await,
        Row::WorkerPool => everyday::worker_pool(job).await,
        Row::TimerReset => everyday::timer_reset(job).await,
        Row::ReadLock => everyday::read_lock(job).await,
        Row::Blocked => everyday::blocked(job).await,
        Row::ColdBurst => footprint::cold_burst(job).await,
        Row::Echo | Row::OneConnection => network::echo(job, None).await,
        Row::LightLoad => network::echo(job, Some(LIGHT_LOAD_PAUSE)).await,
        Row::Http => network::http().await,
        Row::Parked => footprint::parked(job).await,
        Row::ShortSleep => footprint::short_sleep(job).await,
        Row::BusySleep => footprint::busy_sleep(job).await,
        Row::Idle => footprint::idle(job).await,
        _ => job.decline(),
    }
}

/// Starts `tasks` tasks at once. The future that it returns adds up their results.
fn sum_of<F>(tasks: u64, task: impl FnMut(u64) -> F) -> impl Future<Output = u64>
where
    F: Future<Output = u64> + Send + 'static,
{
    let handles: Vec<_> = (0..tasks).map(task).map(tokio::spawn).collect();
    async move {
        let mut sum = 0;
        for handle in handles {
            sum += handle.await.unwrap();
        }
        sum
    }
}
