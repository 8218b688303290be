//! Readers wait on a `Cond` until a writer has news, and one broadcast wakes them all.

use std::sync::Arc;

use gopark::sync::{Cond, Mutex, WaitGroup};
use gopark::{Chan, Runtime};

static NEWS: Mutex<Option<&str>> = Mutex::new(None);
static PUBLISHED: Cond = Cond::new();

fn read(name: &str, arrived: Chan<()>) {
    let mut news = NEWS.lock();
    println!("{name} waits");
    arrived.send(());
    loop {
        match *news {
            Some(news) => break println!("{name} reads: {news}"),
            None => PUBLISHED.wait(&mut news),
        }
    }
}

fn main() -> std::io::Result<()> {
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { Runtime::new() }?;
    runtime.run(|| {
        let (readers, arrived) = (Arc::new(WaitGroup::new()), Chan::new(0));
        for name in ["reader 1", "reader 2", "reader 3"] {
            let announce = arrived.clone();
            readers.go(move || read(name, announce));
            arrived.recv();
        }

        // The last reader lets go of the mutex only by waiting, so by now all three do.
        *NEWS.lock() = Some("the build is green");
        println!("writer broadcasts");
        PUBLISHED.broadcast();
        readers.wait();
    });
    Ok(())
}
