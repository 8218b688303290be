//! Changing the calling process, which must be a test's child.

use std::ffi::{c_int, c_long};
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::{mem, ptr};

use gopark::signal::{self, Signal, Subscription};
use gopark::{Chan, RuntimeBuilder};
use gopark_testkit::HANG;

pub const KILL: u32 = libc::SECCOMP_RET_KILL_PROCESS;

pub const fn fail_with(errno: c_int) -> u32 {
    libc::SECCOMP_RET_ERRNO | errno as u32
}

/// Answers `calls` with `action`, on this thread and those that it starts.
pub fn filter(calls: &[c_long], action: u32) {
    let step = |code: u32, k, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for &call in calls {
        steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, call as u32, 1));
        steps.push(step(libc::BPF_RET, action, 0));
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: `program` is valid for the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        let mode = libc::SECCOMP_MODE_FILTER;
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &program), 0);
    }
}

pub fn set_limit(resource: rlimit::Resource, limit: u64) {
    resource.set(limit, limit).unwrap();
}

pub fn signal_set(signals: &[c_int]) -> libc::sigset_t {
    // SAFETY: all zeros is the empty set.
    unsafe {
        let mut set = mem::zeroed();
        for &signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        set
    }
}

pub fn block(signals: &[c_int]) {
    // SAFETY: the set is valid for the call.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &signal_set(signals), ptr::null_mut()) };
}

pub fn is_blocked(signal: c_int) -> bool {
    let mut mask = signal_set(&[]);
    // SAFETY: `mask` is valid for the calls.
    unsafe {
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        libc::sigismember(&mask, signal) == 1
    }
}

/// `handler` must be async-signal-safe.
pub fn handle(signal: c_int, handler: extern "C" fn(c_int), flags: c_int, mask: &[c_int]) {
    // SAFETY: all zeros is a valid action.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler as usize;
        (action.sa_flags, action.sa_mask) = (flags, signal_set(mask));
        assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
    }
}

/// Sends a signal to the whole process, as another process would.
pub fn kill_self(signal: c_int) {
    // SAFETY: these calls have no preconditions.
    assert_eq!(unsafe { libc::kill(libc::getpid(), signal) }, 0);
}

pub fn subscribe(signal: Signal) -> (Chan<Signal>, Subscription) {
    let chan = Chan::new(1);
    let subscription = signal::notify(&chan, &[signal]).unwrap();
    (chan, subscription)
}

/// The message of the error that building must end in.
pub fn refusal(builder: RuntimeBuilder) -> String {
    // SAFETY: nothing is run.
    unsafe { builder.build() }.unwrap_err().to_string()
}

/// A forked copy of the caller. If it hangs, SIGALRM ends it.
pub struct Fork(libc::pid_t);

impl Fork {
    pub fn start(body: impl FnOnce()) -> Self {
        // SAFETY: what a child may do after a fork is the subject of the test.
        unsafe {
            let child = libc::fork();
            assert!(child >= 0, "cannot fork");
            if child == 0 {
                libc::alarm(HANG.as_secs() as u32 / 3);
                let passed = catch_unwind(AssertUnwindSafe(body)).is_ok();
                libc::_exit(if passed { 0 } else { 101 });
            }
            Self(child)
        }
    }

    pub fn kill(&self, signal: c_int) {
        // SAFETY: the child is ours, and has not been waited for.
        assert_eq!(unsafe { libc::kill(self.0, signal) }, 0);
    }

    pub fn wait(self) -> ExitStatus {
        let mut status = 0;
        // SAFETY: `status` is valid for writes.
        assert_eq!(unsafe { libc::waitpid(self.0, &mut status, 0) }, self.0);
        ExitStatus::from_raw(status)
    }
}

/// Runs `body` in a fork, where it must pass.
#[track_caller]
pub fn in_fork(body: impl FnOnce()) {
    let status = Fork::start(body).wait();
    assert!(status.success(), "the fork ended with {status}");
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from:\n{text}");
    }
}
