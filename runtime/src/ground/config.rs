//! A runtime's settings.

use std::time::Duration;
use std::{env, io};

use super::stack::{GuardKind, StackSize};

pub(crate) const DEFAULT_MAX_THREADS: usize = 10_000;
pub(crate) const DEFAULT_TIME_SLICE: Duration = Duration::from_millis(10);

/// What a panic does that nobody joins: one whose [`JoinHandle`](crate::JoinHandle) is dropped,
/// before or after. Either way it is reported on stderr, with the goroutine and its spawn site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnPanic {
    /// It ends [`Runtime::run`](crate::Runtime::run) with that panic, as it ends a Go program.
    #[default]
    Propagate,
    /// The other goroutines go on, as a server's should.
    Log,
}

/// Settings that have been checked.
#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) procs: usize,
    pub(crate) stack_size: StackSize,
    pub(crate) guards: GuardKind,
    pub(crate) max_threads: usize,
    /// How many goroutines may have a thread to themselves.
    pub(crate) max_locked_threads: usize,
    /// Every goroutine has one.
    pub(crate) is_threaded: bool,
    pub(crate) max_computing_threads: usize,
    pub(crate) time_slice: Option<Duration>,
    pub(crate) on_panic: OnPanic,
    pub(crate) trace: gopark_trace::Settings,
    /// The time between the lines of `GOPARK_SCHEDTRACE`.
    pub(crate) schedtrace: Option<Duration>,
    pub(crate) dump_on_sigquit: bool,
    /// What the builder or the environment said.
    pub(crate) track_locks: Option<bool>,
}

impl Config {
    pub(crate) fn tracks_locks(&self) -> bool {
        let is_virtual = self.trace.clock == gopark_trace::Clock::Virtual;
        let by_default = cfg!(debug_assertions) || is_virtual || self.trace.path.is_some();
        self.track_locks.unwrap_or(by_default)
    }
}

/// The error for a bad setting.
pub(crate) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// Reads an environment variable. An empty one counts as unset.
pub(crate) fn variable<T>(
    name: &str,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> io::Result<Option<T>> {
    let Some(value) = env::var_os(name).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    match value.to_str().map(str::trim).and_then(parse) {
        Some(parsed) => Ok(Some(parsed)),
        None => Err(invalid(format!(
            "{name}={value:?} is not valid: set it to {expected}, or unset it"
        ))),
    }
}

/// Reads an environment variable that switches something on or off.
pub(crate) fn flag(name: &str) -> io::Result<Option<bool>> {
    variable(name, "`1` or `0`", |text| match text {
        "1" => Some(true),
        "0" => Some(false),
        _ => None,
    })
}

/// Reads an environment variable that holds a length of time above zero.
pub(crate) fn duration(name: &str) -> io::Result<Option<Duration>> {
    let expected = "a duration above zero, such as `10s`, `500ms` or `1m30s`";
    variable(name, expected, |text| {
        parse_duration(text).filter(|duration| !duration.is_zero())
    })
}

/// Go's form: decimal numbers, each with a unit.
fn parse_duration(text: &str) -> Option<Duration> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    let mut total = Duration::ZERO;
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let seconds = match unit {
            "ns" => 1e-9,
            // The micro sign, and the Greek letter.
            "us" | "\u{b5}s" | "\u{3bc}s" => 1e-6,
            "ms" => 1e-3,
            "s" => 1.0,
            "m" => 60.0,
            "h" => 3600.0,
            _ => return None,
        };
        let part = Duration::try_from_secs_f64(number.parse::<f64>().ok()? * seconds).ok()?;
        (total, rest) = (total.checked_add(part)?, after);
    }
    Some(total)
}

#[cfg(test)]
mod tests {
    use super::parse_duration;

    #[test]
    fn durations_are_read_as_in_go() {
        let nanos = |text| parse_duration(text).map(|duration| duration.as_nanos());
        for (text, expected) in [
            ("10s", 10_000_000_000),
            ("1m30s", 90_000_000_000),
            ("1.5h", 5_400_000_000_000),
            ("+.3ms", 300_000),
            ("1us2\u{b5}s3\u{3bc}s7ns", 6_007),
        ] {
            assert_eq!(nanos(text), Some(expected), "{text}");
        }
        let huge = "9".repeat(30) + "h";
        for text in [
            "10", "s", "-1s", "1 s", "1s5", "1.2.3s", "1e3s", "1d", "10S", &huge,
        ] {
            assert_eq!(nanos(text), None, "{text}");
        }
    }
}
