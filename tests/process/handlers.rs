//! A handler that was there before one of ours runs as it asked to.

use std::ffi::c_int;
use std::sync::Mutex;

use gopark::Runtime;
use gopark::signal::Signal;
use gopark_testkit::{build, isolated};

use crate::support::{handle, is_blocked, subscribe};

/// For each call, whether the signal itself and SIGUSR2 were blocked.
static CALLS: Mutex<Vec<(bool, bool)>> = Mutex::new(Vec::new());

/// It is only ever called from within `raise`, so it may lock and allocate.
extern "C" fn earlier(signal: c_int) {
    let blocked = (is_blocked(signal), is_blocked(libc::SIGUSR2));
    CALLS.lock().unwrap().push(blocked);
}

/// Installs `earlier`, then all of our handlers, and raises `signal` so many times.
fn calls(signal: c_int, flags: c_int, mask: &[c_int], times: usize) -> Vec<(bool, bool)> {
    handle(signal, earlier, flags, mask);
    let runtime = build(Runtime::builder().dump_on_sigquit(true));
    runtime.run(|| ());
    subscribe(Signal::USR1);
    for _ in 0..times {
        // SAFETY: `raise` has no preconditions.
        unsafe { libc::raise(signal) };
    }
    CALLS.lock().unwrap().clone()
}

#[test]
fn its_mask_and_sa_nodefer_hold() {
    for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGQUIT, libc::SIGUSR1] {
        isolated(|| assert_eq!(calls(signal, libc::SA_NODEFER, &[], 1), [(false, false)]));
        isolated(|| assert_eq!(calls(signal, 0, &[libc::SIGUSR2], 1), [(true, true)]));
    }
}

#[test]
fn with_sa_resethand_it_runs_once() {
    for signal in [libc::SIGQUIT, libc::SIGUSR1] {
        isolated(|| assert_eq!(calls(signal, libc::SA_RESETHAND, &[], 3).len(), 1));
    }
}
