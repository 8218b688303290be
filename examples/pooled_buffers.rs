//! Thousands of requests share a handful of buffers through a `Pool`.

use std::fmt::Write;

use gopark::sync::Pool;
use gopark::sync::atomic::{AtomicUsize, Ordering};
use gopark::{Runtime, go};

static MADE: AtomicUsize = AtomicUsize::new(0);

static BUFFERS: Pool<String> = Pool::new(|| {
    MADE.fetch_add(1, Ordering::Relaxed);
    String::with_capacity(1024)
});

/// Returns the length of the response.
fn respond(request: u32) -> usize {
    // The guard is Go's `defer pool.Put(buffer)`.
    let mut buffer = BUFFERS.guard();
    buffer.clear();
    write!(buffer, "reply {request:04}").expect("a String has room");
    buffer.len()
}

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        let requests = Vec::from_iter((0..10_000).map(|request| go!(respond(request))));
        let bytes: usize = requests.into_iter().map(|it| it.join().unwrap()).sum();
        println!("10000 requests wrote {bytes} bytes");
        println!("buffers made: {}", MADE.load(Ordering::Relaxed));
    });
    Ok(())
}
