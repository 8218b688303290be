//! Trace files: choosing and claiming a path, and writing a recording to it.

mod html;
mod json;
mod text;
mod timeline;

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use self::timeline::Timeline;
use crate::snapshot::Snapshot;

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

/// An open trace file. It is locked, so no other recording writes to it, under any name.
#[derive(Debug)]
pub(crate) struct TraceFile {
    path: PathBuf,
    format: Format,
    file: File,
}

impl TraceFile {
    /// Creates or empties the file at `path`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let open = || {
            let format = Format::of(path)?;
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(path)?;
            // A file system that has no locks is no reason to refuse.
            if let Err(TryLockError::WouldBlock) = file.try_lock() {
                let cause = "another recording is writing to it; choose another path";
                return Err(io::Error::new(ErrorKind::ResourceBusy, cause));
            }
            let mut file = Self {
                path: path.to_owned(),
                format,
                file,
            };
            file.empty()?;
            Ok(file)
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

    /// Replaces the file's contents with `recording`.
    pub fn write(&mut self, recording: &Snapshot) -> io::Result<()> {
        let timeline = Timeline::new(recording);
        let written = self.empty().and_then(|()| {
            let mut out = BufWriter::with_capacity(1 << 16, &self.file);
            match self.format {
                Format::Json => json::write(&timeline, &mut out)?,
                Format::Html => html::write(&timeline, &mut out)?,
            }
            out.flush()
        });
        written.map_err(|error| cannot_write(&self.path, &error))
    }

    fn empty(&mut self) -> io::Result<()> {
        // A pipe or a device cannot be rewound.
        if self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
            self.file.rewind()?;
        }
        Ok(())
    }
}

impl Drop for TraceFile {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the descriptor.
        let _ = self.file.unlock();
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot write a trace to {path:?}: {error}"),
    )
}
