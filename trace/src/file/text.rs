//! The pieces of JSON that both file formats write.

use std::fmt::{self, Display, Formatter, Write};

use crate::snapshot::Snapshot;
use crate::{DeadlockInfo, EventKind, Serial};

/// The version of the file format. Adding a field or an event keeps it; any other change raises it,
/// and the viewer goes on reading the old one.
const FORMAT_VERSION: u32 = 1;

/// A JSON string that is also safe inside a `<script>` element.
pub(super) struct Quoted<T>(pub T);

impl<T: Display> Display for Quoted<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        write!(Escaper(f), "{}", self.0)?;
        f.write_char('"')
    }
}

struct Escaper<'a, 'f>(&'a mut Formatter<'f>);

impl Write for Escaper<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let mut written = 0;
        for (at, byte) in text.bytes().enumerate() {
            if byte.is_ascii_control() || matches!(byte, b'"' | b'\\' | b'<') {
                write!(self.0, "{}\\u{byte:04x}", &text[written..at])?;
                written = at + 1;
            }
        }
        self.0.write_str(&text[written..])
    }
}

/// `,"name":value`, or nothing.
pub(super) struct Optional<T>(pub &'static str, pub Option<T>);

impl<T: Display> Display for Optional<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.1 {
            Some(value) => write!(f, r#","{}":{value}"#, self.0),
            None => Ok(()),
        }
    }
}

/// The object that describes the trace as a whole.
pub(super) fn header(recording: &Snapshot) -> String {
    format!(
        concat!(
            r#"{{"format":"gopark-trace","version":{},"program":{},"clock":"{}","procs":{},"#,
            r#""start_ns":{},"duration_ns":{},"lost_ns":{},"events":{},"dropped_events":{}{}}}"#
        ),
        FORMAT_VERSION,
        Quoted(&recording.program),
        if recording.virtual_clock {
            "virtual"
        } else {
            "real"
        },
        recording.procs,
        recording.start,
        recording.duration,
        recording.lost,
        recording.events(),
        recording.dropped,
        Optional("deadlocks", recording.deadlocks.as_deref().map(deadlocks)),
    )
}

fn deadlocks(deadlocks: &[DeadlockInfo]) -> String {
    let object = |deadlock: &DeadlockInfo| {
        let ids: Vec<String> = deadlock.goroutines.iter().map(Serial::to_string).collect();
        let (ids, description) = (ids.join(","), Quoted(&deadlock.description));
        format!(r#"{{"goroutines":[{ids}],"description":{description}}}"#)
    };
    let objects: Vec<String> = deadlocks.iter().map(object).collect();
    format!("[{}]", objects.join(","))
}

/// The members of a mark's `args` object.
pub(super) fn mark_arguments(kind: EventKind) -> String {
    match kind {
        EventKind::Steal { victim, count } => format!(r#""victim":{victim},"count":{count}"#),
        EventKind::Relieve { cause } => format!(r#""cause":"{}""#, cause.as_str()),
        EventKind::Sync(sync) => {
            let order = Optional("order", sync.order().map(Quoted));
            format!(r#""address":"{:#x}"{order}"#, sync.address())
        }
        _ => String::new(),
    }
}
