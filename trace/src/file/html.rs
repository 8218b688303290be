//! Writes the viewer and a trace as one page. `viewer/read.js` reads the data, and lists its columns.

use std::collections::HashMap;
use std::io::{self, Write};
use std::mem;

use super::text::{Quoted, header, mark_arguments};
use super::timeline::Timeline;
use crate::{Queue, Site};

const PAGE: &str = include_str!("viewer/page.html");
const STYLE: &str = include_str!("viewer/page.css");
const SCRIPTS: [(&str, &str); 10] = [
    ("text.js", include_str!("viewer/text.js")),
    ("read.js", include_str!("viewer/read.js")),
    ("locks.js", include_str!("viewer/locks.js")),
    ("model.js", include_str!("viewer/model.js")),
    ("painter.js", include_str!("viewer/painter.js")),
    ("timeline.js", include_str!("viewer/timeline.js")),
    ("selection.js", include_str!("viewer/selection.js")),
    ("tables.js", include_str!("viewer/tables.js")),
    ("findings.js", include_str!("viewer/findings.js")),
    ("main.js", include_str!("viewer/main.js")),
];

pub(super) fn write(timeline: &Timeline<'_>, out: &mut impl Write) -> io::Result<()> {
    for line in PAGE.lines() {
        let includes = |file: &str| line.contains(&format!(r#"="{file}""#));
        if includes("page.css") {
            writeln!(out, "<style>\n{STYLE}</style>")?;
        } else if let Some((_, script)) = SCRIPTS.iter().find(|(file, _)| includes(file)) {
            writeln!(out, "<script>\n{script}</script>")?;
        } else if includes("trace-data") {
            write!(out, "{}", line.trim_end_matches("</script>"))?;
            write_data(timeline, out)?;
            writeln!(out, "</script>")?;
        } else {
            writeln!(out, "{line}")?;
        }
    }
    Ok(())
}

fn write_data(timeline: &Timeline<'_>, out: &mut impl Write) -> io::Result<()> {
    let mut strings = Strings::default();
    let threads = &timeline.recording.threads;
    let threads: Vec<i64> = threads
        .iter()
        .map(|thread| strings.text(&thread.name))
        .collect();
    write!(out, r#"{{"header":{}"#, header(timeline.recording))?;

    write_table(out, "tracks", &timeline.tracks, |name| [strings.text(name)])?;
    write_table(out, "goroutines", &timeline.goroutines, |goroutine| {
        let (reason, site) = goroutine.waiting.unzip();
        [
            goroutine.id.get() as i64,
            strings.text(goroutine.name.as_deref().unwrap_or_default()),
            strings.text(goroutine.function.as_deref().unwrap_or_default()),
            strings.site(goroutine.spawn_site),
            strings.text(reason.map_or("", |reason| reason.as_str())),
            strings.site(site),
        ]
    })?;
    let mut step = steps();
    write_table(out, "wakes", &timeline.wakes, |wake| {
        [
            step(wake.time),
            wake.goroutine as i64,
            strings.text(wake.kind()),
            strings.text(wake.queue.map_or("", Queue::as_str)),
            row_or_none(wake.by),
            wake.track as i64,
            threads[wake.thread],
        ]
    })?;
    let mut step = steps();
    write_table(out, "runs", &timeline.runs, |run| {
        [
            step(run.start),
            (run.end - run.start) as i64,
            run.goroutine as i64,
            run.track as i64,
            run.thread
                .map_or_else(|| strings.text(""), |thread| threads[thread]),
            row_or_none(run.wake),
            strings.text(run.stop.kind()),
            strings.text(run.stop.reason().unwrap_or_default()),
            strings.site(run.stop.site()),
        ]
    })?;
    let mut step = steps();
    write_table(out, "marks", &timeline.marks, |mark| {
        [
            step(mark.time),
            mark.track as i64,
            row_or_none(mark.goroutine),
            strings.text(mark.kind.name()),
            strings.text(&format!("{{{}}}", mark_arguments(mark.kind))),
        ]
    })?;

    write!(out, ",\n\"strings\":[")?;
    for (index, text) in strings.list.iter().enumerate() {
        write!(out, "{}{}", if index == 0 { "" } else { "," }, Quoted(text))?;
    }
    write!(out, "]}}")
}

/// Writes the cells of all rows as one flat list.
fn write_table<T, const COLUMNS: usize>(
    out: &mut impl Write,
    name: &str,
    rows: &[T],
    cells: impl FnMut(&T) -> [i64; COLUMNS],
) -> io::Result<()> {
    write!(out, ",\n\"{name}\":[")?;
    let mut separator = "";
    for cell in rows.iter().flat_map(cells) {
        write!(out, "{}{cell}", mem::replace(&mut separator, ","))?;
    }
    write!(out, "]")
}

/// Turns ascending times into the steps between them, which have fewer digits.
fn steps() -> impl FnMut(u64) -> i64 {
    let mut last = 0;
    move |time| (time - mem::replace(&mut last, time)) as i64
}

fn row_or_none(row: Option<usize>) -> i64 {
    row.map_or(-1, |row| row as i64)
}

/// Each distinct text, once.
#[derive(Default)]
struct Strings {
    list: Vec<String>,
    by_text: HashMap<String, i64>,
    by_site: HashMap<Site, i64>,
}

impl Strings {
    fn text(&mut self, text: &str) -> i64 {
        if let Some(&index) = self.by_text.get(text) {
            return index;
        }
        let index = self.list.len() as i64;
        self.list.push(text.to_owned());
        self.by_text.insert(text.to_owned(), index);
        index
    }

    fn site(&mut self, site: Option<Site>) -> i64 {
        let Some(site) = site else {
            return self.text("");
        };
        if let Some(&index) = self.by_site.get(site) {
            return index;
        }
        let index = self.text(&site.to_string());
        self.by_site.insert(site, index);
        index
    }
}
