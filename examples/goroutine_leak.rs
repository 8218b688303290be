//! The classic leak: a worker sends its result on an unbuffered channel after the caller has
//! given up, and waits for ever. Room for one value fixes it.

use std::time::Duration;

use gopark::{
    Chan, GoroutineInfo, GoroutineState, Handle, Receiver, Runtime, go, select, time, yield_now,
};

/// Asks a backend, which does not answer before `recovered` is closed.
fn fetch(recovered: Receiver<()>, capacity: usize) -> Option<u32> {
    let result = Chan::new(capacity);
    go!([result] move || {
        recovered.recv();
        result.send(42);
    });
    select! {
        recv(result) -> value => value,
        recv(time::after(Duration::from_millis(1))) -> _ => None,
    }
}

/// Returns the other goroutines, once each has ended or parked.
fn stragglers() -> Vec<GoroutineInfo> {
    loop {
        let mut others = Handle::current().dump().goroutines;
        others.retain(|other| other.id != gopark::goroutine::id());
        if others
            .iter()
            .all(|other| matches!(other.state, GoroutineState::Waiting(_)))
        {
            return others;
        }
        yield_now();
    }
}

fn outage(capacity: usize) {
    let recovered = Chan::new(0);
    let answers = (0..5).map(|_| fetch(recovered.receiver(), capacity));
    let timeouts = answers.filter(Option::is_none).count();
    recovered.close();

    let leaked = stragglers();
    println!(
        "capacity {capacity}: {timeouts} timeouts, {} goroutines leaked",
        leaked.len()
    );
    if let Some(first) = leaked.first()
        && let Some(site) = first.wait_site
    {
        println!("  stuck in {} at {site}", first.state);
    }
}

fn main() -> std::io::Result<()> {
    for capacity in [0, 1] {
        // SAFETY: no goroutine holds a thread-bound value across a call that may park.
        let runtime = unsafe { Runtime::new() }?;
        runtime.run(move || outage(capacity));
    }
    Ok(())
}
