//! What the builder and the environment say about tracing.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, io};

use crate::runtime::variable;
use crate::sched::Shared;
use crate::time::Nanos;

const DEFAULT_LIMIT: usize = 2_000_000;

/// What was set on the builder. The rest is left to the environment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub(crate) limit: Option<usize>,
    pub(crate) dump_on_sigquit: Option<bool>,
}

/// Options that have been checked.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(super) path: Option<PathBuf>,
    pub(super) limit: usize,
    pub(super) schedtrace: Option<Duration>,
    pub(super) dump_on_sigquit: bool,
    pub(crate) clock: Clock,
}

/// Which time a runtime keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clock {
    Real,
    Virtual,
}

impl Clock {
    pub(crate) fn now(self, shared: &Shared) -> Nanos {
        match self {
            Self::Real => Nanos::real_now(),
            Self::Virtual => shared.coarse_now(),
        }
    }
}

impl Options {
    pub(crate) fn check(self) -> io::Result<Settings> {
        let limit = match self.limit {
            Some(0) => {
                let message = "a trace_limit of 0 would record nothing: allow at least 1 event";
                return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
            }
            Some(limit) => Some(limit),
            None => variable(
                "GOPARK_TRACE_EVENTS",
                "a whole number of events above 0",
                |text| text.parse().ok().filter(|&limit| limit > 0),
            )?,
        };
        let dump_on_sigquit = match self.dump_on_sigquit {
            Some(wanted) => Some(wanted),
            None => variable("GOPARK_SIGQUIT", "`dump`", |text| {
                (text == "dump").then_some(true)
            })?,
        };
        let period = variable(
            "GOPARK_SCHEDTRACE",
            "a whole number of milliseconds",
            |text| text.parse().ok().map(Duration::from_millis),
        )?;
        Ok(Settings {
            path: env::var_os("GOPARK_TRACE")
                .filter(|path| !path.is_empty())
                .map(PathBuf::from),
            limit: limit.unwrap_or(DEFAULT_LIMIT),
            schedtrace: period.filter(|period| !period.is_zero()),
            dump_on_sigquit: dump_on_sigquit.unwrap_or(false),
            clock: Clock::Real,
        })
    }
}

impl Settings {
    /// For a `synctest` bubble, which has no monitor. One schedule among many gets no file.
    pub(crate) fn simulate(&mut self, is_one_of_many: bool) {
        (self.clock, self.dump_on_sigquit) = (Clock::Virtual, false);
        self.path.take_if(|_| is_one_of_many);
    }
}
