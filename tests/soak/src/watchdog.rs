//! Ends the program at the first fault, with a dump. Whatever follows a fault is only its echo.

use std::panic::{self, PanicHookInfo};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{process, thread};

use gopark::Handle;

use crate::{channels, report};

#[derive(Clone, Copy, PartialEq)]
struct Work {
    name: &'static str,
    seed: u64,
    since: Instant,
}

static UNDER_WAY: Mutex<Vec<Work>> = Mutex::new(Vec::new());
static RUNTIMES: Mutex<Vec<(&str, Handle)>> = Mutex::new(Vec::new());

/// Work that has to end within the watchdog's patience.
pub struct Watched(Work);

pub fn watch(name: &'static str, seed: u64) -> Watched {
    let since = Instant::now();
    let work = Work { name, seed, since };
    UNDER_WAY.lock().unwrap().push(work);
    Watched(work)
}

impl Drop for Watched {
    fn drop(&mut self) {
        UNDER_WAY.lock().unwrap().retain(|work| *work != self.0);
    }
}

/// Sets the runtimes to dump.
pub fn observe(round: Handle, neighbour: Handle) {
    *RUNTIMES.lock().unwrap() = vec![("the round's", round), ("the neighbouring", neighbour)];
}

/// The runtimes that were last set.
pub fn observed() -> Vec<Handle> {
    let runtimes = RUNTIMES.lock().unwrap();
    runtimes.iter().map(|(_, handle)| handle.clone()).collect()
}

/// From now on a panic is a fault, and so is work that outlasts `patience`.
///
/// Scenarios raise their own panics with `resume_unwind`, which calls no hook.
pub fn start(patience: Duration) {
    let default_hook = panic::take_hook();
    panic::set_hook(Box::new(move |info: &PanicHookInfo<'_>| {
        let message = info.payload_as_str().unwrap_or_default();
        if !channels::expects_panic(message) {
            default_hook(info);
            fault(message);
        }
    }));
    thread::spawn(move || {
        let is_overdue = |work: &Work| work.since.elapsed() > patience;
        while !UNDER_WAY.lock().unwrap().iter().any(is_overdue) {
            thread::sleep(Duration::from_millis(250));
        }
        fault(&format!("a hang of over {patience:?}"));
    });
}

pub fn fault(what: &str) -> ! {
    // Kept until the exit, so that only the first fault is told.
    let runtimes = RUNTIMES.lock().unwrap();
    eprintln!("\nFAULT: {what}");
    for Work { name, seed, since } in UNDER_WAY.lock().unwrap().iter() {
        eprintln!("under way for {:?}: {name}, seed {seed}", since.elapsed());
    }
    for (name, runtime) in runtimes.iter() {
        let (stats, dump) = (runtime.stats(), runtime.dump());
        eprintln!("\n{name} runtime: {stats:?}\n\n{dump}");
    }
    println!("operations: {}, faults: 1", report::operations());
    process::exit(1)
}
