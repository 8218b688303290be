//! Signals are process-wide, so every case runs in a child process.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use gopark::Chan;
use gopark::context::{self, Context};
use gopark::signal::{self, Received, Signal};
use gopark_testkit::{descriptor_count, in_child, isolated, runtime, thread_count, wait_until};

use crate::support::kind;

/// The handler has run when this returns.
fn raise(signal: Signal) {
    // SAFETY: `raise` has no preconditions.
    assert_eq!(unsafe { libc::raise(signal.as_raw()) }, 0);
}

fn subscribe(signals: &[Signal]) -> (Chan<Signal>, signal::Subscription) {
    let chan = Chan::new(1);
    let subscription = signal::notify(&chan, signals).unwrap();
    (chan, subscription)
}

#[test]
fn each_subscriber_gets_the_signals_that_it_named() {
    isolated(|| {
        runtime(2).run(|| {
            let (both, _) = subscribe(&[Signal::USR1, Signal::USR2, Signal::USR2]);
            let (one, subscription) = subscribe(&[Signal::USR2]);
            raise(Signal::USR1);
            assert_eq!(both.recv(), Some(Signal::USR1));
            raise(Signal::USR2);
            assert_eq!(
                (both.recv(), one.recv()),
                (Some(Signal::USR2), Some(Signal::USR2))
            );

            subscription.stop();
            subscription.stop();
            raise(Signal::USR2);
            assert_eq!(both.recv(), Some(Signal::USR2));
            assert_eq!(one.len(), 0);
        });
    });
}

#[test]
fn a_full_or_closed_channel_holds_nobody_up() {
    isolated(|| {
        let (full, subscription) = subscribe(&[Signal::USR1]);
        subscribe(&[Signal::USR1]).0.close();
        let (attentive, _) = subscribe(&[Signal::USR1]);
        for _ in 0..3 {
            raise(Signal::USR1);
            assert_eq!(attentive.recv(), Some(Signal::USR1));
        }
        subscription.stop();
        assert_eq!((full.recv(), full.len()), (Some(Signal::USR1), 0));
    });
}

#[test]
fn the_panic_hook_may_stop_the_subscription_of_a_closed_channel() {
    static STOPS: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        let (closed, subscription) = subscribe(&[Signal::USR1]);
        closed.close();
        std::panic::set_hook(Box::new(move |_| {
            subscription.stop();
            STOPS.fetch_add(1, SeqCst);
        }));
        raise(Signal::USR1);
        wait_until(|| STOPS.load(SeqCst) == 1);
    });
}

#[test]
fn a_signal_just_before_stop_is_not_lost() {
    isolated(|| {
        for _ in 0..200 {
            let (chan, subscription) = subscribe(&[Signal::USR1]);
            raise(Signal::USR1);
            subscription.stop();
            assert_eq!(chan.len(), 1);
        }
    });
}

#[test]
fn the_first_interrupt_cancels_and_one_after_stop_kills() {
    let outcome = in_child(|| {
        let (ctx, signals) =
            signal::notify_context(&Context::background(), &[Signal::TERM]).unwrap();
        raise(Signal::TERM);
        ctx.done().recv();
        raise(Signal::TERM);
        let cause = ctx.cause().unwrap();
        assert_eq!(
            cause.downcast_ref::<Received>().unwrap().signal(),
            Signal::TERM
        );
        signals.stop();
        eprintln!("cause: {cause}");
        raise(Signal::TERM);
    });
    assert!(
        outcome.stderr.contains("cause: SIGTERM received"),
        "{}",
        outcome.stderr
    );
    assert_eq!(outcome.status.signal(), Some(libc::SIGTERM));
}

#[test]
fn stopping_cancels_the_context_and_leaves_nothing_behind() {
    isolated(|| {
        let (threads, descriptors) = (thread_count(), descriptor_count());
        let (ctx, signals) =
            signal::notify_context(&Context::background(), &[Signal::INT]).unwrap();
        assert_eq!(ctx.err(), None);
        signals.stop();
        assert_eq!(ctx.err(), Some(context::Error::Canceled));
        assert_eq!(descriptor_count(), descriptors);
        wait_until(|| thread_count() == threads);
    });
}

#[test]
fn earlier_actions_are_honoured_and_put_back() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: libc::c_int) {
        CALLS.fetch_add(1, SeqCst);
    }
    isolated(|| {
        // SAFETY: `count` is async-signal-safe.
        unsafe {
            libc::signal(
                libc::SIGUSR1,
                count as extern "C" fn(_) as libc::sighandler_t,
            );
            libc::signal(libc::SIGHUP, libc::SIG_IGN);
        }
        let (chan, subscription) = subscribe(&[Signal::USR1, Signal::HUP]);
        raise(Signal::USR1);
        assert_eq!((chan.recv(), CALLS.load(SeqCst)), (Some(Signal::USR1), 1));
        subscription.stop();
        raise(Signal::USR1);
        raise(Signal::HUP);
        assert_eq!((chan.len(), CALLS.load(SeqCst)), (0, 2));
    });
}

#[test]
fn signals_that_cannot_be_served_are_refused_by_name() {
    isolated(|| {
        let (chan, threads) = (Chan::new(1), thread_count());
        assert_eq!(kind(signal::notify(&chan, &[])), ErrorKind::InvalidInput);
        for number in [
            libc::SIGKILL,
            libc::SIGSTOP,
            libc::SIGSEGV,
            0,
            -1,
            65,
            i32::MAX,
        ] {
            let error =
                signal::notify(&chan, &[Signal::INT, Signal::from_raw(number)]).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert!(
                error.to_string().contains(&format!("signal {number}: ")),
                "{error}"
            );
        }
        assert_eq!(thread_count(), threads);
    });
}

#[test]
fn waiting_for_a_signal_is_no_deadlock() {
    isolated(|| {
        runtime(2).run(|| {
            let (chan, _) = subscribe(&[Signal::USR1]);
            let script = format!("sleep 0.5; kill -USR1 {}", process::id());
            let mut sender = Command::new("sh").args(["-c", &script]).spawn().unwrap();
            assert_eq!(chan.recv(), Some(Signal::USR1));
            sender.wait().unwrap();
        });
    });
}
