//! Where a trace file goes: claiming a path, and replacing what is there in one step.
//!
//! A recording holds a lock on the file at its path, so that no other writes there. Each new
//! version is locked before it is renamed into place, so the path is never without one.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Seek};
// Gated, as are its uses, so that the `compile_error!` in the root is the only error off Unix.
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A place that may be written to.
#[derive(Debug)]
pub(super) struct Place {
    /// Absolute, and no symbolic link.
    path: PathBuf,
    /// What is there now.
    file: Option<File>,
    access: Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    /// For a recording. The file is created if there is none, and others are kept out.
    Exclusive,
    /// For one write, which recordings alone stand in the way of.
    Once,
}

impl Place {
    /// Checks that `path` can be written, and leaves what it holds.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let mut tries = 0..8;
        loop {
            let opened = File::options()
                .write(true)
                .create(access == Access::Exclusive)
                .truncate(false)
                .open(path);
            let file = match opened {
                Err(error) if error.kind() == ErrorKind::NotFound && access == Access::Once => None,
                opened => Some(opened?),
            };
            let place = Self {
                path: follow_links(path)?,
                file,
                access,
            };
            let Some(file) = &place.file else {
                return Ok(place);
            };
            let locked = match access {
                Access::Exclusive => file.try_lock(),
                Access::Once => file.try_lock_shared(),
            };
            // A file system that has no locks is no reason to refuse.
            if let Err(TryLockError::WouldBlock) = locked {
                let cause = "another recording is writing to it; choose another path";
                return Err(io::Error::new(ErrorKind::ResourceBusy, cause));
            }
            // Its last holder may have replaced it since we opened it. Not every file system can tell.
            if place.is_at(path) || tries.next().is_none() {
                return Ok(place);
            }
        }
    }

    /// Whether `path` leads to the file that is here.
    pub fn is_at(&self, path: &Path) -> bool {
        #[cfg(unix)]
        let id = |file: io::Result<Metadata>| file.map(|file| (file.dev(), file.ino())).ok();
        #[cfg(not(unix))]
        let id = |_| None::<()>;
        let here = self.file.as_ref().and_then(|file| id(file.metadata()));
        here == id(fs::metadata(path))
    }

    /// Puts what `write` writes here. If that fails, the earlier contents stay, unless they could
    /// only be overwritten.
    pub fn write(&mut self, write: impl Fn(&File) -> io::Result<()>) -> io::Result<()> {
        let Some(file) = &self.file else {
            return self.replace(None, &write);
        };
        let earlier = file.metadata()?;
        if !earlier.is_file() {
            return write(file);
        }
        let replaced = self.replace(Some(&earlier), &write);
        // Its folder may be closed to us, or the file may be mounted by itself.
        let is_refusal = |error: &io::Error| {
            use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
            matches!(
                error.kind(),
                PermissionDenied | ReadOnlyFilesystem | ResourceBusy
            )
        };
        match (replaced, &mut self.file) {
            (Err(error), Some(file)) if is_refusal(&error) => {
                file.set_len(0)?;
                file.rewind()?;
                write(file)
            }
            (replaced, _) => replaced,
        }
    }

    fn replace(
        &mut self,
        earlier: Option<&Metadata>,
        write: &impl Fn(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let (draft, file) = self.create_draft(earlier.map_or(0o666, |_| 0o600))?;
        let finish = || {
            #[cfg(unix)]
            if let Some(earlier) = earlier {
                // Only some users may give a file away, and only some file systems have modes.
                let _ = fchown(&file, None, Some(earlier.gid()));
                let _ = fchown(&file, Some(earlier.uid()), None);
                let _ = file.set_permissions(earlier.permissions());
            }
            write(&file)?;
            file.sync_data()?;
            if self.access == Access::Exclusive {
                let _ = file.try_lock();
            }
            fs::rename(&draft, &self.path)
        };
        finish().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        self.file = Some(file);
        Ok(())
    }

    /// A new file in the same folder.
    fn create_draft(&self, mode: u32) -> io::Result<(PathBuf, File)> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        loop {
            let name = format!(
                ".gopark-{}-{}.tmp",
                process::id(),
                DRAFTS.fetch_add(1, Relaxed)
            );
            let path = self.path.with_file_name(name);
            let mut options = File::options();
            #[cfg(unix)]
            options.mode(mode);
            match options.write(true).create_new(true).open(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return Ok((path, created?)),
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the descriptor.
        let _ = self.file.as_ref().map(File::unlock);
    }
}

/// Where `path` leads, whether or not a file is there. The program may change its directory later.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    const MOST_LINKS: usize = 40;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else {
            break;
        };
        path.pop();
        path.push(target);
    }
    Ok(path)
}
