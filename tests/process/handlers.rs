//! A handler that was there before one of ours runs as it asked to, and ours leave in any order.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr};

use gopark::Runtime;
use gopark::signal::Signal;
use gopark_testkit::{build, in_child, isolated};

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
    (0..times).for_each(|_| raise(signal));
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

fn raise(signal: c_int) {
    // SAFETY: `raise` has no preconditions.
    unsafe { libc::raise(signal) };
}

#[test]
fn sigquit_is_fatal_again_in_whatever_order_a_dump_and_a_subscription_come_and_go() {
    let orders = [(true, true), (true, false), (false, true), (false, false)];
    let outcomes = orders.map(|(subscribes_first, stops_first)| {
        in_child(|| {
            // SAFETY: it takes no pointer. A shell has its background jobs ignore the signal.
            unsafe { libc::signal(libc::SIGQUIT, libc::SIG_DFL) };
            let early = subscribes_first.then(|| subscribe(Signal::QUIT));
            let runtime = build(Runtime::builder().dump_on_sigquit(true));
            let (_, subscription) = early.unwrap_or_else(|| subscribe(Signal::QUIT));
            if stops_first {
                subscription.stop();
                raise(libc::SIGQUIT);
                drop(runtime);
            } else {
                drop(runtime);
                raise(libc::SIGQUIT);
                subscription.stop();
            }
            println!("survived");
            raise(libc::SIGQUIT);
        })
    });
    for outcome in outcomes {
        assert!(outcome.stdout.contains("survived"), "{outcome:?}");
        assert_eq!(outcome.status.signal(), Some(libc::SIGQUIT), "{outcome:?}");
    }
}

#[test]
fn a_subscription_works_over_a_handler_that_was_put_on_top_of_ours() {
    type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut libc::c_void);
    static OURS: AtomicUsize = AtomicUsize::new(0);
    static TIMES: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn on_top(signal: c_int) {
        TIMES.fetch_add(1, SeqCst);
        // SAFETY: it is null or gopark's handler, which only passes the two pointers on.
        if let Some(ours) = unsafe { mem::transmute::<usize, Option<Handler>>(OURS.load(SeqCst)) } {
            ours(signal, ptr::null_mut(), ptr::null_mut());
        }
    }
    for calls_ours in [false, true] {
        isolated(|| {
            let (_, first) = subscribe(Signal::USR1);
            // SAFETY: `on_top` is async-signal-safe.
            let ours = unsafe { libc::signal(libc::SIGUSR1, on_top as extern "C" fn(_) as usize) };
            OURS.store(if calls_ours { ours } else { 0 }, SeqCst);
            first.stop();
            for round in 1..10 {
                let (chan, subscription) = subscribe(Signal::USR1);
                raise(libc::SIGUSR1);
                subscription.stop();
                raise(libc::SIGUSR1);
                assert_eq!((chan.len(), TIMES.load(SeqCst)), (1, 2 * round));
            }
        });
    }
}
