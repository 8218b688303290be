//! A forked child has its parent's memory, and none of its other threads.

use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use gopark::signal::Signal;
use gopark::{Handle, Runtime, go};
use gopark_testkit::{build, isolated, runtime, wait_parked, wait_until};

use crate::support::{Fork, block, in_fork, kill_self, subscribe};

#[test]
fn a_child_subscribes_to_the_signals_of_its_parent_and_neither_gets_the_others() {
    isolated(|| {
        block(&[libc::SIGUSR2]);
        for signal in [Signal::USR1, Signal::USR2] {
            let (parents, inherited) = subscribe(signal);
            in_fork(|| {
                let (own, subscription) = subscribe(signal);
                inherited.stop();
                kill_self(signal.as_raw());
                assert_eq!((own.recv(), parents.len()), (Some(signal), 0));
                subscription.stop();
            });
            assert_eq!(parents.len(), 0);
            kill_self(signal.as_raw());
            assert_eq!(parents.recv(), Some(signal));
            inherited.stop();
        }
    });
}

#[test]
fn a_signal_that_only_the_parent_subscribed_to_kills_the_child_from_its_first_moment() {
    isolated(|| {
        subscribe(Signal::TERM);
        for _ in 0..50 {
            let child = Fork::start(|| {
                loop {
                    thread::park()
                }
            });
            child.kill(libc::SIGTERM);
            assert_eq!(child.wait().signal(), Some(libc::SIGTERM));
        }
    });
}

#[test]
fn sigquit_ends_the_child_of_a_process_that_dumps_on_it() {
    isolated(|| {
        // A shell starts its background jobs with the signal ignored.
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(libc::SIGQUIT, libc::SIG_DFL) };
        let _runtime = build(Runtime::builder().dump_on_sigquit(true));
        let status = Fork::start(|| kill_self(libc::SIGQUIT)).wait();
        assert_eq!(status.signal(), Some(libc::SIGQUIT));
    });
}

#[test]
fn a_child_runs_a_new_runtime_though_the_first_was_only_just_starting() {
    isolated(|| {
        for procs in [1, 2, 8].repeat(30) {
            in_fork(|| {
                let first = runtime(procs);
                (0..procs).for_each(|_| drop(first.handle().spawn(|| ())));
                in_fork(|| runtime(2).run(|| go!(|| ()).join().unwrap()));
            });
        }
    });
}

/// Forks again and again, while two threads repeat what `churn` returns.
fn fork_beside<F: FnMut() + 'static>(churn: fn() -> F, child: fn()) {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    for _ in 0..2 {
        thread::Builder::new()
            .spawn(move || {
                let mut step = churn();
                step();
                STARTED.fetch_add(1, SeqCst);
                loop {
                    step();
                }
            })
            .unwrap();
    }
    while STARTED.load(SeqCst) < 2 {
        thread::yield_now();
    }
    (0..40).for_each(|_| in_fork(child));
}

#[test]
fn a_child_subscribes_whatever_its_parents_threads_were_doing() {
    isolated(|| {
        subscribe(Signal::USR1);
        fork_beside(
            || || subscribe(Signal::USR2).1.stop(),
            || {
                let (chan, _) = subscribe(Signal::USR2);
                kill_self(libc::SIGUSR2);
                assert_eq!(chan.recv(), Some(Signal::USR2));
            },
        );
    });
}

#[test]
fn a_child_runs_a_new_runtime_whatever_its_parents_threads_were_doing() {
    isolated(|| {
        let spawn_from_outside = || {
            let runtime = runtime(1);
            runtime.run(|| ());
            move || {
                let handle = runtime.handle();
                let burst: Vec<_> = (0..1000).map(|_| handle.spawn(|| ())).collect();
                wait_until(|| burst.iter().all(|task| task.is_finished()));
            }
        };
        fork_beside(spawn_from_outside, || {
            runtime(2).run(|| {
                go!(|| gopark::Chan::<()>::new(0).recv());
                wait_parked(1);
                assert_eq!(
                    Handle::current().dump_without_backtraces().goroutines.len(),
                    2
                );
            });
        });
    });
}

#[test]
fn a_fork_goes_ahead_while_locked_goroutines_start_threads() {
    isolated(|| {
        let (parent, is_over) = (runtime(2), Arc::new(AtomicBool::new(false)));
        let starter = |_| {
            let is_over = Arc::clone(&is_over);
            parent.handle().spawn(move || {
                // So the one template thread starts every worker and every monitor.
                let _thread = gopark::lock_os_thread();
                while !is_over.load(SeqCst) {
                    gopark::blocking(|| drop(runtime(1)));
                }
            })
        };
        let starters: Vec<_> = (0..6).map(starter).collect();
        (0..100).for_each(|_| in_fork(|| ()));
        is_over.store(true, SeqCst);
        starters.into_iter().for_each(|it| it.join().unwrap());
    });
}
