//! Catching memory faults, on a stack of their own, and passing on those that are not ours.

use std::ffi::{c_int, c_void};
use std::sync::{Once, OnceLock};
use std::{fmt, io, mem, ptr};

use super::check;
use super::memory::{Mapping, page_size};

/// Looks at the address of a fault, and returns if the fault is someone else's. It runs in a
/// signal handler, so it must neither lock nor allocate.
pub(crate) type Examiner = fn(address: usize);

const SIGNALS: [c_int; 2] = [libc::SIGSEGV, libc::SIGBUS];

struct Installed {
    examine: Examiner,
    earlier: [libc::sigaction; SIGNALS.len()],
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Sends the faults of the whole process through `examine`. Only the first call has an effect.
pub(crate) fn install(examine: Examiner) {
    static ONCE: Once = Once::new();
    // SAFETY: all zeros is a valid `sigaction`, the pointers are valid for each call, and the
    // handler is in place only once `INSTALLED` is set.
    ONCE.call_once(|| unsafe {
        let earlier = SIGNALS.map(|signal| {
            let mut action = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            action
        });
        INSTALLED.get_or_init(|| Installed { examine, earlier });
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        for signal in SIGNALS {
            libc::sigaction(signal, &action, ptr::null_mut());
        }
    });
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    type Plain = extern "C" fn(c_int);
    type Detailed = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

    let Some(installed) = INSTALLED.get() else {
        return;
    };
    // SAFETY: the kernel passes a valid `info` to an `SA_SIGINFO` handler.
    (installed.examine)(unsafe { (*info).si_addr() }.addr());

    let earlier = &installed.earlier[usize::from(signal != SIGNALS[0])];
    let (handler, flags) = (earlier.sa_sigaction, earlier.sa_flags);
    // SAFETY: the earlier handler is called with the signature that its flags declare, and
    // `signal` and `raise` may be called from a handler.
    unsafe {
        if handler == libc::SIG_DFL || handler == libc::SIG_IGN {
            libc::signal(signal, handler);
            libc::raise(signal);
            return;
        }
        if flags & libc::SA_RESETHAND != 0 {
            libc::signal(signal, libc::SIG_DFL);
        }
        if flags & libc::SA_SIGINFO != 0 {
            mem::transmute::<usize, Detailed>(handler)(signal, info, context);
        } else {
            mem::transmute::<usize, Plain>(handler)(signal);
        }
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
    _memory: Mapping,
}

impl SignalStack {
    const SIZE: usize = 64 << 10;

    pub(crate) fn install() -> io::Result<Self> {
        let mut memory = Mapping::new(page_size() + Self::SIZE)?;
        memory
            .mark_guards(0..1)
            .or_else(|_| memory.protect_guard(0))?;
        // SAFETY: all zeros is a valid `stack_t`, and the memory outlives its use (see `drop`).
        unsafe {
            let (mut stack, mut earlier): (libc::stack_t, libc::stack_t) = mem::zeroed();
            stack.ss_sp = memory.at(page_size());
            stack.ss_size = Self::SIZE;
            check(libc::sigaltstack(&stack, &mut earlier))?;
            Ok(Self {
                earlier,
                _memory: memory,
            })
        }
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // SAFETY: whoever set the earlier stack keeps it until the thread ends.
        unsafe { libc::sigaltstack(&self.earlier, ptr::null_mut()) };
    }
}
