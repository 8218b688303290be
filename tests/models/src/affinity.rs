//! The thread-local guard: a goroutine that waits for its thread always runs, once, and the address
//! that it kept is then that of the thread it is on.

use std::hint::black_box;

use gopark_runtime::plumbing::model::{ModelRuntime, check, set_up, settle, stall, wind_down};
use gopark_runtime::plumbing::shim::modelled_thread_local;
use gopark_runtime::{Chan, blocking, lock_os_thread, spawn};

use crate::support::{Plain, Tally, bounds, with};

/// Keeps an address while it waits at `gate`.
fn keeper(gate: &Chan<()>, ran: &Tally) -> impl FnOnce() + Send + use<> {
    with(&(gate.clone(), ran.clone()), |(gate, ran)| {
        let (kept, own) = (black_box(modelled_thread_local()), Plain::default());
        own.bump();
        gate.recv();
        own.bump();
        assert_eq!(black_box(kept), modelled_thread_local());
        ran.bump();
    })
}

/// A runtime with a keeper that has parked on its first thread.
fn parked_keeper(procs: usize) -> (ModelRuntime, Chan<()>, Tally) {
    set_up(|| {
        let (runtime, gate, ran) = (ModelRuntime::new(procs), Chan::new(0), Tally::default());
        runtime.spawn(keeper(&gate, &ran));
        settle();
        (runtime, gate, ran)
    })
}

#[test]
fn it_meets_a_thread_that_is_falling_asleep() {
    for (procs, preemptions) in [(1, 2), (2, 1)] {
        check(bounds(preemptions, 1), move || {
            let (runtime, gate, ran) = parked_keeper(procs);
            runtime.spawn(move || {
                // Another thread takes the P, and with it perhaps the keeper.
                spawn(move || gate.close());
                blocking(|| ());
            });
            assert_eq!(ran.settled(), 1);
        });
    }
}

#[test]
fn its_thread_gets_the_only_p_from_the_sender() {
    check(bounds(2, 1), || {
        let (runtime, gate, ran) = set_up(|| {
            let (runtime, gate, ran) = (ModelRuntime::new(1), Chan::new(0), Tally::default());
            // The keeper starts on the second thread, and the first falls asleep after it.
            let (keeper, first) = (keeper(&gate, &ran), Chan::<()>::new(0));
            runtime.spawn(with(&first, |first| {
                spawn(keeper);
                blocking(|| gopark_runtime::plumbing::on_thread_stack(|| first.recv()));
            }));
            settle();
            first.close();
            settle();
            (runtime, gate, ran)
        });
        runtime.spawn(move || gate.close());
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn it_moves_when_the_monitor_gives_up_on_a_blocked_thread() {
    check(bounds(2, 1), || {
        let (runtime, gate, ran) = parked_keeper(1);
        runtime.spawn(move || {
            spawn(move || gate.close());
            blocking(stall);
        });
        runtime.give_up_on_threads();
        settle();
        wind_down();
        runtime.give_up_on_threads();
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn the_monitor_may_give_up_just_as_the_thread_comes_back() {
    check(bounds(2, 1), || {
        let (runtime, gate, ran) = parked_keeper(1);
        runtime.spawn(move || {
            spawn(move || gate.close());
            blocking(|| ());
        });
        runtime.give_up_on_threads();
        assert_eq!(ran.settled(), 1);
    });
}

#[test]
fn it_meets_a_thread_that_is_ending() {
    check(bounds(1, 1), || {
        let (runtime, gate, ran) = parked_keeper(2);
        runtime.spawn(move || {
            std::mem::forget(lock_os_thread());
            gate.close();
        });
        assert_eq!(ran.settled(), 1);
    });
}
