//! Reaching a runtime from any thread.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use crate::goroutine::{self, JoinHandle, Spawn};
use crate::sched::{self, Shared, machine};

/// A way to spawn on a runtime, and to look into it, from any thread.
///
/// It does not keep the runtime running.
///
/// ```
/// // SAFETY: no goroutine keeps thread-local state across a call that parks.
/// let runtime = unsafe { gopark::Runtime::new() }?;
/// let handle = runtime.handle();
/// let thread = std::thread::spawn(move || handle.spawn(|| 1 + 1).join().unwrap());
/// assert_eq!(thread.join().unwrap(), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Handle {
    pub(crate) shared: Arc<Shared>,
}

/// Why [`Handle::try_spawn`] started no goroutine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpawnError {
    /// The runtime has been dropped.
    ShutDown,
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "cannot spawn a goroutine: the runtime has shut down. Keep the Runtime alive for as \
             long as its Handle is used",
        )
    }
}

impl std::error::Error for SpawnError {}

impl Handle {
    /// The handle of the calling goroutine's runtime. Never parks.
    ///
    /// # Panics
    /// Outside a goroutine.
    #[track_caller]
    pub fn current() -> Self {
        Self::required_by("Handle::current")
    }

    /// The handle of the calling goroutine's runtime, or `None` on a plain thread. Never parks.
    pub fn try_current() -> Option<Self> {
        machine::with(|machine| {
            let shared = Arc::clone(
                &machine
                    .filter(|machine| machine.current().is_some())?
                    .shared,
            );
            Some(Self { shared })
        })
    }

    #[track_caller]
    pub(crate) fn required_by(what: &str) -> Self {
        let Some(handle) = Self::try_current() else {
            goroutine::no_runtime(what)
        };
        handle
    }

    /// Runs `f` in a new goroutine of this runtime. Never parks.
    ///
    /// # Panics
    /// If the runtime has been dropped.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        match self.try_spawn(f) {
            Ok(handle) => handle,
            Err(error) => panic!("{error}"),
        }
    }

    /// Runs `f` in a new goroutine of this runtime. Never parks.
    ///
    /// # Errors
    /// If the runtime has been dropped. `f` is then dropped too.
    #[track_caller]
    pub fn try_spawn<F, T>(&self, f: F) -> Result<JoinHandle<T>, SpawnError>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        if self.shared.is_closing() {
            return Err(SpawnError::ShutDown);
        }
        let spawned = goroutine::spawn_on(&self.shared, Spawn::at(Location::caller()), f);
        sched::switch_point();
        spawned
    }
}

impl std::panic::UnwindSafe for Handle {}
impl std::panic::RefUnwindSafe for Handle {}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("procs", &self.shared.procs.len())
            .finish_non_exhaustive()
    }
}
