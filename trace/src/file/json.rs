//! Writes the Chrome trace event format. docs/tracing.md describes the fields.

use std::fmt::{self, Display, Formatter};
use std::io::{self, Write};

use super::text::{Optional, Quoted, header, mark_arguments};
use super::timeline::{Mark, Run, Timeline, Wake};
use crate::{EventKind, Queue};

pub(super) fn write(timeline: &Timeline<'_>, out: &mut impl Write) -> io::Result<()> {
    let recording = timeline.recording;
    // The events come first, since some readers stop at the first key that they do not know.
    write!(
        out,
        "{{\"traceEvents\":[\n{{\"ph\":\"M\",\"name\":\"process_name\",\"pid\":1,\"args\":{{\"name\":{}}}}}",
        Quoted(&recording.program)
    )?;
    for (track, name) in timeline.tracks.iter().enumerate() {
        begin(out, 'M', "__metadata", "thread_name", track, 0)?;
        write!(out, r#","args":{{"name":{}}}}}"#, Quoted(name))?;
        begin(out, 'M', "__metadata", "thread_sort_index", track, 0)?;
        write!(out, r#","args":{{"sort_index":{track}}}}}"#)?;
    }
    for (index, wake) in timeline.wakes.iter().enumerate() {
        write_wake(timeline, index, wake, out)?;
    }
    for run in &timeline.runs {
        write_run(timeline, run, out)?;
    }
    for mark in &timeline.marks {
        write_mark(timeline, mark, out)?;
    }
    if recording.dropped > 0 {
        begin(out, 'i', "trace", "events dropped", 0, recording.duration)?;
        write!(
            out,
            r#","s":"g","args":{{"count":{}}}}}"#,
            recording.dropped
        )?;
    }
    write!(
        out,
        "\n],\n\"displayTimeUnit\":\"ns\",\n\"otherData\":{},\n\"goroutines\":[",
        header(recording)
    )?;
    write_goroutines(timeline, out)?;
    writeln!(out, "\n]}}")
}

/// Nanoseconds as the format's microseconds, exactly.
struct Micros(u64);

impl Display for Micros {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

/// Opens an event's object with the members that all of them have.
fn begin(
    out: &mut impl Write,
    phase: char,
    category: &str,
    name: impl Display,
    track: usize,
    time: u64,
) -> io::Result<()> {
    // Perfetto takes thread 0 for the kernel's idle thread.
    let (name, tid, ts) = (Quoted(name), track + 1, Micros(time));
    write!(
        out,
        ",\n{{\"ph\":\"{phase}\",\"cat\":\"{category}\",\"name\":{name},\"pid\":1,\"tid\":{tid},\"ts\":{ts}"
    )
}

fn write_wake(
    timeline: &Timeline<'_>,
    index: usize,
    wake: &Wake,
    out: &mut impl Write,
) -> io::Result<()> {
    begin(out, 'i', "wake", wake.kind(), wake.track, wake.time)?;
    write!(
        out,
        r#","s":"t","args":{{"wake":{index},"goroutine":{}{}{},"thread":{}}}}}"#,
        timeline.goroutines[wake.goroutine].id,
        Optional("by", wake.by.map(|row| timeline.goroutines[row].id)),
        Optional("queue", wake.queue.map(Queue::as_str).map(Quoted)),
        Quoted(timeline.thread_name(wake.thread)),
    )
}

fn write_run(timeline: &Timeline<'_>, run: &Run, out: &mut impl Write) -> io::Result<()> {
    let goroutine = &timeline.goroutines[run.goroutine];
    let label =
        fmt::from_fn(
            |f| match goroutine.name.as_deref().or(goroutine.function.as_deref()) {
                Some(name) => write!(f, "G{} {name}", goroutine.id),
                None => write!(f, "G{}", goroutine.id),
            },
        );
    begin(out, 'X', "run", label, run.track, run.start)?;
    write!(
        out,
        r#","dur":{},"args":{{"goroutine":{}{}{}{},"stop":"{}"{}{}}}}}"#,
        Micros(run.end - run.start),
        goroutine.id,
        Optional("spawn_site", goroutine.spawn_site.map(Quoted)),
        Optional(
            "thread",
            run.thread
                .map(|thread| Quoted(timeline.thread_name(thread)))
        ),
        Optional("wake", run.wake),
        run.stop.kind(),
        Optional("reason", run.stop.reason().map(Quoted)),
        Optional("site", run.stop.site().map(Quoted)),
    )?;
    let Some(index) = run.wake else { return Ok(()) };
    let wake = &timeline.wakes[index];
    begin(out, 's', "wake", wake.kind(), wake.track, wake.time)?;
    write!(out, r#","id":{index}}}"#)?;
    begin(out, 'f', "wake", wake.kind(), run.track, run.start)?;
    write!(out, r#","id":{index},"bp":"e"}}"#)
}

fn write_mark(timeline: &Timeline<'_>, mark: &Mark, out: &mut impl Write) -> io::Result<()> {
    let category = if let EventKind::Sync(_) = mark.kind {
        "sync"
    } else {
        "sched"
    };
    begin(out, 'i', category, mark.kind.name(), mark.track, mark.time)?;
    let arguments = mark_arguments(mark.kind);
    let goroutine = mark.goroutine.filter(|_| !arguments.is_empty());
    let goroutine = Optional(
        "goroutine",
        goroutine.map(|row| timeline.goroutines[row].id),
    );
    write!(out, r#","s":"t","args":{{{arguments}{goroutine}}}}}"#)
}

fn write_goroutines(timeline: &Timeline<'_>, out: &mut impl Write) -> io::Result<()> {
    for (row, goroutine) in timeline.goroutines.iter().enumerate() {
        let waiting = goroutine.waiting.map(|(reason, site)| {
            format!(
                r#"{{"reason":{},"site":{}}}"#,
                Quoted(reason.as_str()),
                Quoted(site)
            )
        });
        write!(
            out,
            "{}\n{{\"id\":{}{}{}{}{}}}",
            if row == 0 { "" } else { "," },
            goroutine.id,
            Optional("name", goroutine.name.as_ref().map(Quoted)),
            Optional("function", goroutine.function.as_ref().map(Quoted)),
            Optional("spawn_site", goroutine.spawn_site.map(Quoted)),
            Optional("waiting", waiting),
        )?;
    }
    Ok(())
}
