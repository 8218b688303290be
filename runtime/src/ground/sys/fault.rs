//! Catching memory faults, on a stack of their own, and passing on those that are not ours.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::{fmt, io, mem, ptr};

use super::memory::{Mapping, page_size};
use super::signal::{Chain, Disposition, Unblocked};
use super::{check, os};

/// Looks at the address of a fault, and returns if the fault is someone else's. It runs in a
/// signal handler, so it must neither lock nor allocate.
pub(crate) type Examiner = fn(address: usize);

const SIGNALS: [c_int; 2] = [libc::SIGSEGV, libc::SIGBUS];

static EXAMINER: OnceLock<Examiner> = OnceLock::new();
static CHAINS: [Chain; SIGNALS.len()] = [const { Chain::new() }; SIGNALS.len()];

/// Sends the faults of the whole process through `examine`. Only the first call has an effect.
pub(crate) fn install(examine: Examiner) {
    EXAMINER.get_or_init(|| {
        for (chain, signal) in CHAINS.iter().zip(SIGNALS) {
            chain.install(signal, handle, 0);
        }
        examine
    });
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let chain = &CHAINS[usize::from(signal != SIGNALS[0])];
    // SAFETY: the kernel passes a valid `info` to an `SA_SIGINFO` handler, and `signal` and `raise`
    // may be called from one.
    unsafe {
        if let Some(examine) = EXAMINER.get() {
            examine((*info).si_addr().addr());
        }
        let disposition = match chain.pass_on(signal, info, context) {
            Disposition::Handled => return,
            Disposition::Default => libc::SIG_DFL,
            Disposition::Ignored => libc::SIG_IGN,
        };
        libc::signal(signal, disposition);
        libc::raise(signal);
    }
}

/// Standard error with no lock and no buffer, for use in a signal handler.
pub(crate) struct RawStderr;

impl fmt::Write for RawStderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: `text` is valid for the call.
        unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
        Ok(())
    }
}

/// Where the calling thread handles signals, until this is dropped on that thread.
pub(crate) struct SignalStack {
    earlier: libc::stack_t,
    _memory: Option<Mapping>,
    /// A fault that is blocked kills the process without calling any handler.
    _faults: Unblocked,
}

impl SignalStack {
    const SIZE: usize = 64 << 10;

    pub(crate) fn install() -> io::Result<Self> {
        let ((bottom, size), memory) = match bottom_of_thread_stack() {
            Some(room) => (room, None),
            None => {
                let mut memory = Mapping::new(page_size() + Self::SIZE)?;
                if !os::guard_markers_in_use() || memory.mark_guards(0..1).is_err() {
                    memory.protect_guard(0)?;
                }
                ((memory.at(page_size()), Self::SIZE), Some(memory))
            }
        };
        // SAFETY: all zeros is a valid `stack_t`, and the memory outlives its use (see `drop`).
        unsafe {
            let (mut stack, mut earlier): (libc::stack_t, libc::stack_t) = mem::zeroed();
            stack.ss_sp = bottom;
            stack.ss_size = size;
            check(libc::sigaltstack(&stack, &mut earlier))?;
            Ok(Self {
                earlier,
                _memory: memory,
                _faults: Unblocked::new(&SIGNALS),
            })
        }
    }
}

/// The far end of the calling thread's stack, if that is large. As a signal stack it has a guard
/// already, and takes none of the mappings that Linux limits. Should the thread itself get that
/// deep, the kernel puts a handler's frames below the thread's, as on any stack.
#[cfg(target_os = "linux")]
fn bottom_of_thread_stack() -> Option<(*mut c_void, usize)> {
    let (mut bottom, mut size, mut guard) = (ptr::null_mut(), 0, 0);
    // SAFETY: the attributes are read only once they have been set, and then destroyed.
    unsafe {
        let mut attributes = mem::zeroed();
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(&attributes, &mut bottom, &mut size);
        libc::pthread_attr_getguardsize(&attributes, &mut guard);
        libc::pthread_attr_destroy(&mut attributes);
    }
    // Before version 2.27, glibc counts the guard as part of the stack. Later ones do not, and a
    // gap for it would let a handler's frames land on the thread's.
    (guard > 0 && size >= guard + 16 * SignalStack::SIZE)
        .then_some((bottom, guard + SignalStack::SIZE))
}

#[cfg(not(target_os = "linux"))]
fn bottom_of_thread_stack() -> Option<(*mut c_void, usize)> {
    None
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // macOS checks the size even of a stack that is disabled.
        if self.earlier.ss_flags & libc::SS_DISABLE != 0 {
            self.earlier.ss_size = Self::SIZE;
        }
        // SAFETY: whoever set the earlier stack keeps it until the thread ends.
        unsafe { libc::sigaltstack(&self.earlier, ptr::null_mut()) };
    }
}
