//! What the monitor says of a deadlock.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use gopark::sync::{Mutex, RawMutex};
use gopark::{Runtime, go, time};
use gopark_testkit::{build, in_child, wait_until};

use crate::{SECOND, assert_mentions, forever, start_ticker};

static EVENTS: AtomicUsize = AtomicUsize::new(0);

/// Counts the subscriber's lines, and prints them.
struct Events;

impl Write for Events {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        io::stdout().write_all(line)?;
        EVENTS.fetch_add(1, Relaxed);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn runtime() -> Runtime {
    let format = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    format.with_writer(|| Events).init();
    build(Runtime::builder().procs(2).track_locks(true))
}

fn lock_twice<T: Default + Send + 'static>() -> &'static Mutex<T> {
    let lock = forever(Mutex::default());
    go!(|| drop((lock.lock(), lock.lock())));
    lock
}

#[test]
fn each_deadlock_is_warned_of_once_while_the_program_runs() {
    let outcome = in_child(|| {
        runtime().run(|| {
            start_ticker(Duration::from_millis(10));
            // These two are only slow, and wait for longer than any other.
            let (handed, baton) = forever((Mutex::new(()), RawMutex::new()));
            let guard = go!(|| handed.lock()).join().unwrap();
            go!(|| drop(handed.lock()));
            go!(|| (baton.lock(), drop(go!(|| ())), baton.lock()));

            let first = lock_twice::<u8>();
            wait_until(|| EVENTS.load(Relaxed) == 1);
            go!(|| drop(first.lock()));
            lock_twice::<u16>();
            wait_until(|| EVENTS.load(Relaxed) >= 2);
            drop(guard);
        });
    });
    outcome.assert_success();
    let heading = "possible deadlock: a wait for a lock that the waiter holds itself";
    for (text, prefix) in [
        (&outcome.stderr, "gopark: "),
        (&outcome.stdout, "gopark::monitor: "),
    ] {
        assert_mentions(text, &[&format!("{prefix}{heading}"), file!()]);
        let counts = ["deadlock:", "Mutex<u8>", "Mutex<u16>"].map(|it| text.matches(it).count());
        assert_eq!(counts, [2, 1, 1], "{text}");
    }
}

#[test]
fn the_warning_comes_while_every_p_is_idle() {
    let outcome = in_child(|| {
        let runtime = runtime();
        runtime.handle().spawn(|| time::sleep(3600 * SECOND));
        runtime.handle().spawn(lock_twice::<u8>);
        wait_until(|| EVENTS.load(Relaxed) == 1);
    });
    outcome.assert_success();
    assert_mentions(
        &outcome.stderr,
        &["gopark: possible deadlock: ", "Mutex<u8>"],
    );
}

#[test]
fn the_report_that_all_are_asleep_names_the_deadlock() {
    let outcome = in_child(|| {
        runtime().run(|| {
            let lock = RawMutex::new();
            lock.lock();
            lock.lock();
        });
    });
    let words = [
        "asleep - deadlock!\n\ndeadlock: a wait for a lock that",
        "RawMutex",
    ];
    assert_mentions(&outcome.stderr, &words);
}
