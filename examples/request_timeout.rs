//! A request that gives up when its context's time runs out, and takes its backend call with it.

use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::{Runtime, go, select, time};

/// Stands for a call to another service.
fn query(ctx: Context, latency: Duration) -> Result<&'static str, Error> {
    select! {
        recv(time::after(latency)) -> _ => Ok("200 OK"),
        recv(ctx.done()) -> _ => Err(ctx.err().expect("a context that is done says why")),
    }
}

fn request(name: &str, latency: Duration, timeout: Duration) {
    let (ctx, cancel) = Context::background().with_timeout(timeout);
    let _cancel = cancel.on_drop();
    let backend = go!(query(ctx, latency));
    match backend.join().expect("the query does not panic") {
        Ok(status) => println!("{name}: {status}"),
        Err(error) => println!("{name}: {error}"),
    }
}

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        let (moment, age) = (Duration::from_millis(10), Duration::from_secs(60));
        request("fast backend", moment, age);
        request("slow backend", age, moment);
    });
    Ok(())
}
