//! Trace files, subscribers, spans, dumps and counters.

mod dumps;
mod endings;
mod environment;
mod events;
mod files;
mod flight;
mod formatters;
mod recording;
mod spans;
mod support;
#[cfg(target_os = "linux")]
mod threads;

/// A name that would break out of a JSON string, a script element or a line of a dump.
const AWKWARD_NAME: &str = "\"}]\\</script><!--\ngoroutine 9 [running]:\u{1b}\u{2028} 日本語 🦀";
