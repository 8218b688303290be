//! What the monitor prints: `GOPARK_SCHEDTRACE`'s lines, a dump on SIGQUIT, and that a trace is full.

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::ground::clock::Nanos;
use crate::ground::sys::fault::RawStderr;
use crate::ground::sys::quit::QuitListener;
use crate::sched::{Scheduler, start_thread};
use crate::services::inspect::{Dump, Stats};
use crate::services::runs;

/// A signal handler cannot wake the monitor, and a thread that waited for the signal would hide
/// deadlocks. So the monitor asks this often.
const QUIT_POLL: Duration = Duration::from_millis(200);

pub(super) struct Reports {
    next_line: Nanos,
    quit: Option<QuitListener>,
    /// The thread of the latest dump.
    dump: Option<JoinHandle<()>>,
}

impl Reports {
    pub fn new(scheduler: &Scheduler) -> Self {
        let config = &scheduler.config;
        Self {
            next_line: config.schedtrace.map_or(Nanos::NEVER, |_| scheduler.now()),
            quit: config.dump_on_sigquit.then(QuitListener::new),
            dump: None,
        }
    }

    /// Prints what is due, and returns when to be called again.
    pub fn round(&mut self, scheduler: &Scheduler, now: Nanos) -> Nanos {
        scheduler.tracer.warn_of_event_limit(scheduler);
        if let Some(period) = scheduler.config.schedtrace
            && self.next_line <= now
        {
            // Lines that were missed are not made up for.
            let on_time = self.next_line.after(period);
            self.next_line = if on_time > now {
                on_time
            } else {
                now.after(period)
            };
            // The monitor must not wait for a goroutine that has locked stderr.
            let _ = RawStderr.write_str(&format!("{}\n", Stats::of(scheduler)));
        }
        let Some(quit) = &mut self.quit else {
            return self.next_line;
        };
        // One dump at a time, as stderr may be stuck. The signals that come meanwhile get one more.
        if self.dump.as_ref().is_none_or(JoinHandle::is_finished) && quit.was_signalled() {
            let heading = |scheduler: &_| format!("SIGQUIT\n{}", Stats::of(scheduler));
            self.dump = print_aside(scheduler, heading);
        }
        self.next_line.min(now.after(QUIT_POLL))
    }

    pub fn stop(&mut self) {
        self.quit = None;
    }
}

/// Prints a dump from a thread of its own. It can take seconds, which the monitor does not have.
pub(super) fn print_aside(
    scheduler: &Scheduler,
    heading: impl FnOnce(&Scheduler) -> String + Send + 'static,
) -> Option<JoinHandle<()>> {
    let scheduler = scheduler.arc();
    let dump = move || {
        let text = format!(
            "gopark: {}\n\n{}",
            heading(&scheduler),
            Dump::of(&scheduler)
        );
        runs::save_trace(&scheduler);
        let _ = io::stderr().write_all(text.as_bytes());
    };
    let builder = thread::Builder::new().name("gopark-dump".into());
    let started = start_thread(builder, dump);
    if let Err(error) = &started {
        let _ = writeln!(
            RawStderr,
            "gopark: cannot start a thread for the dump: {error}"
        );
    }
    started.ok()
}
