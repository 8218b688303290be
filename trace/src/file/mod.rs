//! Trace files: choosing a path and a format, and writing a recording there.

mod html;
mod json;
mod place;
mod text;
mod timeline;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use self::place::{Access, Place};
use self::timeline::Timeline;
use crate::snapshot::Snapshot;

static PROGRESS: AtomicU64 = AtomicU64::new(0);

/// A number that keeps changing while any trace is written, unless that is stuck.
pub fn progress() -> u64 {
    PROGRESS.load(Relaxed)
}

fn note_progress() {
    PROGRESS.fetch_add(1, Relaxed);
}

/// A file whose writes count as [`progress`].
struct Watched<'a>(&'a File);

impl Write for Watched<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|_| note_progress())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The HTML page of a recording.
pub(crate) fn page(recording: &Snapshot) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    html::write(&Timeline::new(recording), &mut page)?;
    Ok(page)
}

#[derive(Clone, Copy, Debug)]
enum Format {
    Json,
    Html,
}

impl Format {
    fn of(path: &Path) -> io::Result<Self> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        match extension.to_str() {
            Some("json") => Ok(Self::Json),
            Some("html" | "htm") => Ok(Self::Html),
            _ => Err(io::Error::new(
                ErrorKind::InvalidInput,
                "its name must end in .html (a page) or .json (for Perfetto)",
            )),
        }
    }
}

/// A path that a trace may be written to.
#[derive(Debug)]
pub(crate) struct TraceFile {
    path: PathBuf,
    format: Format,
    place: Place,
}

impl TraceFile {
    /// For a recording: no other writes to the file meanwhile, under any name. One that is missing
    /// is created, and one that exists keeps its contents until it is written.
    pub fn create(path: &Path) -> io::Result<Self> {
        Self::open(path, Access::Exclusive)
    }

    /// For a single write. Nothing is created before that.
    pub fn for_snapshot(path: &Path) -> io::Result<Self> {
        Self::open(path, Access::Once)
    }

    fn open(path: &Path, access: Access) -> io::Result<Self> {
        let open = || {
            Ok(Self {
                path: path.to_owned(),
                format: Format::of(path)?,
                place: Place::open(path, access)?,
            })
        };
        open().map_err(|error| cannot_write(path, &error))
    }

    /// Creates `t.json` the first time that this process asks for it, then `t.2.json` and so on.
    /// Names that another process is recording to are skipped.
    pub fn create_numbered(path: &Path) -> io::Result<Self> {
        static USES: Mutex<BTreeMap<PathBuf, u64>> = Mutex::new(BTreeMap::new());
        let mut uses = USES.lock().unwrap_or_else(PoisonError::into_inner);
        let used = uses.entry(path.to_owned()).or_default();
        loop {
            let extension = path.extension().unwrap_or_default().display();
            let created = match *used {
                0 => Self::create(path),
                _ => Self::create(&path.with_extension(format!("{}.{extension}", *used + 1))),
            };
            match created {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => *used += 1,
                created => return created.inspect(|_| *used += 1),
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether `path` is a name of this file.
    pub fn is_at(&self, path: &Path) -> bool {
        self.place.is_at(path)
    }

    /// Replaces the file with `recording`.
    pub fn write(&mut self, recording: &Snapshot) -> io::Result<()> {
        let timeline = Timeline::new(recording);
        let written = self.place.write(|file| {
            let mut out = BufWriter::with_capacity(1 << 16, Watched(file));
            match self.format {
                Format::Json => json::write(&timeline, &mut out)?,
                Format::Html => html::write(&timeline, &mut out)?,
            }
            out.flush()
        });
        written.map_err(|error| cannot_write(&self.path, &error))
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot write a trace to {path:?}: {error}"),
    )
}
