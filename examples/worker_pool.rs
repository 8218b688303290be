//! A pool of workers under an `ErrGroup`: the first error stops the producer and the other workers.

use gopark::context::Context;
use gopark::sync::{ErrGroup, Mutex};
use gopark::{Chan, Runtime, select};
use std::sync::Arc;

fn sum(lines: impl Iterator<Item = &'static str> + Send + 'static) -> Result<u64, String> {
    let (group, ctx) = ErrGroup::with_context(&Context::background());
    let (jobs, total) = (Chan::new(0), Arc::new(Mutex::new(0)));

    let queue = jobs.sender();
    group.go(move || {
        for line in lines {
            select! {
                send(queue, line) => {}
                recv(ctx.done()) -> _ => break,
            }
        }
        queue.close();
        Ok(())
    });
    for _ in 0..3 {
        let (jobs, total) = (jobs.receiver(), total.clone());
        group.go(move || {
            for line in jobs {
                let number: u64 = line.parse().map_err(|error| format!("{line:?}: {error}"))?;
                *total.lock() += number;
            }
            Ok::<(), String>(())
        });
    }

    group.wait()?;
    Ok(*total.lock())
}

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        let good = ["10", "20", "30", "40"].into_iter();
        // Only the cancellation ends this one.
        let endless = ["10", "twenty"].into_iter().chain(std::iter::repeat("30"));
        for outcome in [sum(good), sum(endless)] {
            match outcome {
                Ok(total) => println!("total: {total}"),
                Err(error) => println!("stopped at {error}"),
            }
        }
    });
    Ok(())
}
