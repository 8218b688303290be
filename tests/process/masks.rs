//! A process inherits its signal mask, and every thread inherits it in turn.

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use gopark::signal::Signal;
use gopark::{Runtime, go};
use gopark_testkit::{build, in_child, isolated, runtime, thread_count, wait_until};

use crate::support::{assert_mentions, block, handle, is_blocked, kill_self, subscribe};

#[test]
fn a_blocked_signal_is_delivered_for_as_long_as_it_has_a_subscriber() {
    isolated(|| {
        block(&[libc::SIGTERM, libc::SIGUSR1]);
        let (others, other) = subscribe(Signal::USR1);
        for _ in 0..20 {
            let (first, second) = (subscribe(Signal::TERM), subscribe(Signal::TERM));
            first.1.stop();
            kill_self(libc::SIGTERM);
            assert_eq!(second.0.recv(), Some(Signal::TERM));
            second.1.stop();

            // It is blocked again, so it waits for the next subscriber and kills nobody.
            kill_self(libc::SIGTERM);
            kill_self(libc::SIGUSR1);
            assert_eq!(others.recv(), Some(Signal::USR1));
            let (late, subscription) = subscribe(Signal::TERM);
            assert_eq!(late.recv(), Some(Signal::TERM));
            subscription.stop();
        }
        assert!(is_blocked(libc::SIGTERM));
        other.stop();
        wait_until(|| thread_count() == 1);
    });
}

#[test]
fn a_blocked_sigquit_reaches_a_runtime_that_dumps() {
    static ARRIVED: AtomicBool = AtomicBool::new(false);
    extern "C" fn note(_: libc::c_int) {
        ARRIVED.store(true, SeqCst);
    }
    isolated(|| {
        block(&[libc::SIGQUIT]);
        handle(libc::SIGQUIT, note, 0, &[]);
        let _runtime = build(Runtime::builder().dump_on_sigquit(true));
        kill_self(libc::SIGQUIT);
        wait_until(|| ARRIVED.load(SeqCst));
    });
}

#[test]
fn an_overflow_is_explained_though_sigsegv_is_blocked() {
    fn recurse(levels: usize) -> usize {
        let frame = black_box([1; 128]);
        levels.checked_sub(1).map_or(0, recurse) + black_box(&frame)[0]
    }
    let outcome = in_child(|| {
        block(&[libc::SIGSEGV, libc::SIGBUS]);
        runtime(1).run(|| go!(recurse(usize::MAX)).join().unwrap());
    });
    assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
    assert_mentions(&outcome.stderr, &["stack overflow"]);
}
