//! The backtraces of parked goroutines, and of the callers that a profile samples.
//!
//! Capturing one takes only return addresses, on the goroutine's own stack. They get their names
//! when someone looks, once for all the goroutines that have the same ones.

use std::collections::HashMap;
use std::ffi::c_void;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use crate::sched::Scheduler;
use crate::sched::goroutine::GoroutineRef;
use crate::services::os_thread::on_thread_stack;

/// Deeper frames are left out, as in Go.
const MOST_FRAMES: usize = 100;
/// Room for those of the capture itself and of the park.
const MOST_ADDRESSES: usize = MOST_FRAMES + 32;

/// The calls that a parked goroutine is in. Two are equal if they are in the same ones.
#[derive(Clone)]
pub struct Backtrace(Arc<Calls>);

struct Calls {
    addresses: Box<[usize]>,
    frames: OnceLock<Vec<Frame>>,
}

/// One call in a [`Backtrace`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// The address that the call returns to. Inlined calls share one.
    pub address: usize,
    /// The function's path, unless the program's symbols were stripped.
    pub function: Option<String>,
    /// The source file, if the program has debug information.
    pub file: Option<PathBuf>,
    /// The line in that file.
    pub line: Option<u32>,
}

/// Captures backtraces, and shares those that are equal.
#[derive(Default)]
pub(super) struct Collector {
    known: HashMap<Box<[usize]>, Backtrace>,
    addresses: Vec<usize>,
}

impl Collector {
    /// `None` if the goroutine is not parked, or is near the end of its stack.
    pub fn capture(
        &mut self,
        goroutine: &GoroutineRef,
        scheduler: &Scheduler,
    ) -> Option<Backtrace> {
        let addresses = &mut self.addresses;
        addresses.clear();
        addresses.reserve(MOST_ADDRESSES);
        let size = scheduler.config.stack_size;
        let walked = goroutine.inspect(size, |stack| walk(stack, addresses));
        if !walked || addresses.is_empty() {
            return None;
        }
        if let Some(known) = self.known.get(&addresses[..]) {
            return Some(known.clone());
        }
        let calls = Calls {
            addresses: addresses[..].into(),
            frames: OnceLock::new(),
        };
        let entry = self.known.entry(calls.addresses.clone());
        Some(entry.or_insert(Backtrace(Arc::new(calls))).clone())
    }
}

/// Adds the return addresses of the calls that the caller is in, as far as they lie in `stack`.
#[inline(never)]
fn walk(stack: Range<usize>, addresses: &mut Vec<usize>) {
    let visit = |frame: &backtrace::Frame| {
        if !stack.contains(&frame.sp().addr()) {
            // The unwinder may begin on a thread's stack, and may go on into another afterwards.
            return addresses.is_empty();
        }
        addresses.push(frame.ip().addr());
        addresses.len() < MOST_ADDRESSES
    };
    // SAFETY: the unwinders of Unix systems need no lock. The crate's own is also held while names
    // are looked up, and the goroutine's P should not wait for that.
    unsafe { backtrace::trace_unsynchronized(visit) };
}

#[cfg(feature = "profile")]
impl Backtrace {
    /// The caller's own return addresses. A goroutine's stack may be nearly full, so the unwinder
    /// runs on its thread's.
    pub(crate) fn callers() -> Box<[usize]> {
        let stack = crate::sched::machine::with(|machine| {
            let goroutine = machine?.current()?;
            let size = goroutine.stack_size(machine?.scheduler.config.stack_size);
            // SAFETY: we are that goroutine.
            let bottom = unsafe { goroutine.guard_page(size) }?.end;
            Some(bottom..bottom + size.bytes())
        });
        on_thread_stack(|| {
            let mut addresses = Vec::with_capacity(MOST_ADDRESSES);
            walk(stack.unwrap_or(0..usize::MAX), &mut addresses);
            addresses.into()
        })
    }

    /// The frames of what `callers` returned. For a plain thread.
    pub(crate) fn frames_of(addresses: &[usize]) -> Vec<Frame> {
        trim(resolve(addresses))
    }
}

impl Backtrace {
    /// The calls, from the gopark function that parked out to the goroutine's own. Never parks, but
    /// the first call in a process reads the program's debug information.
    pub fn frames(&self) -> &[Frame] {
        // Reading that takes more stack than a goroutine may have.
        self.0
            .frames
            .get_or_init(|| on_thread_stack(|| trim(resolve(&self.0.addresses))))
    }
}

#[inline(never)]
fn resolve(addresses: &[usize]) -> Vec<Frame> {
    let mut frames = Vec::new();
    for &address in addresses {
        let before = frames.len();
        backtrace::resolve(
            std::ptr::without_provenance_mut::<c_void>(address),
            |symbol| {
                frames.push(Frame {
                    address,
                    function: symbol.name().map(|name| format!("{name:#}")),
                    file: symbol.filename().map(PathBuf::from),
                    line: symbol.lineno(),
                });
            },
        );
        if frames.len() == before {
            frames.push(Frame {
                address,
                function: None,
                file: None,
                line: None,
            });
        }
    }
    frames
}

/// Leaves out how a goroutine is started, parked and inspected, which is the same for all.
fn trim(mut frames: Vec<Frame>) -> Vec<Frame> {
    let is_ours = |frame: &Frame| frame.is_in(&GOPARK) && !frame.is_in(&INSPECTION);
    let innermost = frames
        .iter()
        .position(Frame::is_users)
        .unwrap_or(frames.len());
    frames.truncate(
        frames
            .iter()
            .rposition(Frame::is_users)
            .map_or(frames.len(), |outermost| outermost + 1),
    );
    // If the user's functions were all inlined into ours, ours are all that there is to show.
    if innermost == frames.len() {
        frames.retain(is_ours);
    } else {
        let entrance = frames[..innermost].iter().rposition(is_ours);
        frames.drain(..entrance.unwrap_or(innermost));
    }
    frames.truncate(MOST_FRAMES);
    frames
}

/// Some code, known by the paths of its functions or by its files: with only line tables for debug
/// information, an inlined function's name has no path.
struct Library {
    modules: &'static [&'static str],
    has_file: fn(&str) -> bool,
}

/// The runtime's `src` folder, wherever it was built.
const SOURCE: &str = file!()
    .split_at(file!().len() - "services/inspect/backtrace.rs".len())
    .0;

const GOPARK: Library = Library {
    modules: &[
        "gopark::",
        "gopark_net::",
        "gopark_runtime::",
        "gopark_sema::",
        "gopark_sync::",
    ],
    // The crates lie side by side, in a checkout and among downloaded packages alike.
    has_file: |file| match SOURCE.rsplit_once("runtime") {
        Some((before, after)) => (["net", "runtime", "sema", "sync"].iter())
            .any(|name| file.contains(&format!("{before}{name}{after}"))),
        None => file.contains(SOURCE),
    },
};
const INSPECTION: Library = Library {
    modules: &[
        "gopark_runtime::services::inspect::",
        "gopark_runtime::services::profile::",
        "gopark_runtime::sched::goroutine::",
        "gopark_runtime::sched::profiler::",
        "gopark_runtime::ground::panic::",
    ],
    has_file: |file| INSPECTION_FILES.iter().any(|path| file.contains(path)),
};
const INSPECTION_FILES: [&str; 5] = [
    "/src/services/inspect/",
    "/src/services/profile/",
    "/src/sched/goroutine/",
    "/src/sched/profiler.rs",
    "/src/ground/panic.rs",
];
const BENEATH: Library = Library {
    modules: &[
        "alloc::",
        "backtrace::",
        "core::",
        "corosensei::",
        "std::",
        "__rust_try",
        "stack_init_trampoline",
    ],
    has_file: |file| {
        let folders = [
            "/rustc/",
            "/rustlib/src/rust/",
            "/backtrace-0.",
            "/corosensei-0.",
        ];
        folders.iter().any(|folder| file.contains(folder))
    },
};

impl Frame {
    /// Whether it is neither gopark's nor std's, as far as anything tells.
    pub(crate) fn is_users(&self) -> bool {
        !self.is_in(&GOPARK) && !self.is_in(&BENEATH)
    }

    fn is_in(&self, library: &Library) -> bool {
        let function = self.function.as_deref().unwrap_or_default();
        // `<T as Trait>::method` belongs with the type, or with the trait if the type has no path.
        let owner = match function.split_once(" as ") {
            Some((implementor, implemented)) if !implementor.contains("::") => implemented,
            _ => function.trim_start_matches(['<', '&']),
        };
        let file = self
            .file
            .as_deref()
            .and_then(|file| file.to_str())
            .unwrap_or_default();
        library
            .modules
            .iter()
            .any(|module| owner.starts_with(module))
            || (library.has_file)(file)
    }
}

impl PartialEq for Backtrace {
    fn eq(&self, other: &Self) -> bool {
        self.0.addresses == other.0.addresses
    }
}

impl Eq for Backtrace {}

impl std::hash::Hash for Backtrace {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.addresses.hash(state);
    }
}

impl fmt::Debug for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.frames()).finish()
    }
}

impl fmt::Display for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, frame) in self.frames().iter().enumerate() {
            match &frame.function {
                Some(function) => writeln!(f, "{depth:6}: {function}")?,
                None => writeln!(f, "{depth:6}: {:#x}", frame.address)?,
            }
            if let (Some(file), Some(line)) = (&frame.file, frame.line) {
                writeln!(f, "            at {}:{line}", file.display())?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_files_whose_frames_are_left_out_exist() {
        for file in super::INSPECTION_FILES {
            let path = format!("{}{file}", env!("CARGO_MANIFEST_DIR"));
            assert!(std::fs::exists(path).unwrap(), "{file}");
        }
    }
}
