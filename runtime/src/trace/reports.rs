//! What the monitor prints on request: `GOPARK_SCHEDTRACE`'s lines, and a dump on SIGQUIT.

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::thread;
use std::time::Duration;

use super::Settings;
use crate::inspect::{Dump, Stats};
use crate::sched::Shared;
use crate::shim::Lock;
use crate::sys::fault::RawStderr;
use crate::sys::quit::QuitListener;
use crate::time::Nanos;

/// A signal handler cannot wake the monitor, and a thread that waited for the signal would hide
/// deadlocks. So the monitor asks this often.
const QUIT_POLL: Duration = Duration::from_millis(200);

pub(super) struct Reports(Lock<State>);

struct State {
    next_line: Nanos,
    quit: Option<QuitListener>,
}

impl Reports {
    pub fn new(settings: &Settings, now: Nanos) -> Self {
        Self(Lock::new(State {
            next_line: settings.schedtrace.map_or(Nanos::NEVER, |_| now),
            quit: settings.dump_on_sigquit.then(QuitListener::new),
        }))
    }

    /// Prints what is due, and returns when to be called again.
    pub fn round(&self, shared: &Shared, now: Nanos) -> Nanos {
        let mut state = self.0.lock();
        if let Some(period) = shared.config.trace.schedtrace
            && state.next_line <= now
        {
            // Lines that were missed are not made up for.
            let on_time = state.next_line.after(period);
            state.next_line = if on_time > now {
                on_time
            } else {
                now.after(period)
            };
            // The monitor must not wait for a goroutine that has locked stderr.
            let _ = RawStderr.write_str(&format!("{}\n", Stats::of(shared)));
        }
        let Some(quit) = &mut state.quit else {
            return state.next_line;
        };
        if quit.was_signalled() {
            dump_aside(shared);
        }
        state.next_line.min(now.after(QUIT_POLL))
    }

    pub fn stop(&self) {
        self.0.lock().quit = None;
    }
}

/// A dump can take seconds, which the monitor does not have.
fn dump_aside(shared: &Shared) {
    let shared = shared.arc();
    let dump = move || {
        let text = format!(
            "gopark: SIGQUIT\n{}\n\n{}",
            Stats::of(&shared),
            Dump::of(&shared)
        );
        shared.tracer.sessions.save(&shared);
        let _ = io::stderr().write_all(text.as_bytes());
    };
    if let Err(error) = thread::Builder::new()
        .name("gopark-dump".into())
        .spawn(dump)
    {
        let _ = writeln!(
            RawStderr,
            "gopark: cannot start a thread for the dump: {error}"
        );
    }
}
