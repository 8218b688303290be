//! A burst of goroutines that block their threads holds up neither timers nor sockets.
//!
//! The burst itself is the clock: a bystander must run before most of it has started.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use gopark::net::TcpListener;
use gopark::{Runtime, scope, time};
use gopark_testkit::{HANG, build, wait_parked, watchdog};

use crate::support::{Flag, Tally};

/// Enough to fill the local queue several times.
const BURST: usize = 900;

/// `wait` parks before the burst, and `end_wait` is called as that begins.
fn goes_ahead(wait: impl FnOnce() + Send + 'static, end_wait: impl FnOnce() + Send + 'static) {
    watchdog(|| {
        let runtime = build(Runtime::builder().procs(1).time_slice(Some(HANG)));
        let (started, gate) = (Tally::default(), Arc::new(RwLock::new(())));
        let closed = gate.write().unwrap();
        let count = started.clone();
        let bystander = runtime.handle().spawn(move || {
            wait();
            count.get()
        });
        let gate = Arc::clone(&gate);
        let burst = runtime.handle().spawn(move || {
            wait_parked(1);
            scope(|burst| {
                for _ in 0..BURST {
                    burst.spawn(|| (started.add(), gate.read().is_ok()));
                }
                end_wait();
            });
        });
        let ahead = bystander.join().unwrap();
        drop(closed);
        burst.join().unwrap();
        assert!(ahead < BURST / 2, "{ahead} of the burst went first");
    });
}

#[test]
fn a_sleeper_goes_ahead_of_a_burst() {
    let begun = Flag::default();
    let seen = begun.clone();
    let wait = move || {
        while !seen.is_raised() {
            time::sleep(Duration::from_millis(1));
        }
    };
    goes_ahead(wait, move || begun.raise());
}

#[test]
fn a_reader_goes_ahead_of_a_burst() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut server = listener.accept().unwrap().0;
    goes_ahead(
        move || server.read_exact(&mut [0]).unwrap(),
        move || client.write_all(&[0]).unwrap(),
    );
}
