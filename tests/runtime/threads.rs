//! `lock_os_thread`.

use std::cell::OnceCell;
use std::io::Write;
use std::time::Duration;

use gopark::{Chan, JoinHandle, Runtime, go, lock_os_thread, time, yield_now};
use gopark_testkit::{
    isolated, on_procs, panic_message, run, run_serial, run_with, wait_parked, wait_until,
};
use rand::RngExt;

use crate::support::{Flag, assert_mentions, join_all, this_thread};

#[test]
fn a_locked_goroutine_and_its_thread_belong_to_each_other() {
    on_procs(|| {
        let _lock = lock_os_thread();
        let (mine, stop, numbers) = (this_thread(), Flag::default(), Chan::new(0));
        let others: Vec<_> = (0..8)
            .map(|_| {
                go!([stop, numbers] move || while !stop.is_raised() {
                    assert_ne!(this_thread(), mine);
                    let _ = numbers.try_send(());
                    time::sleep(Duration::from_micros(100));
                })
            })
            .collect();
        let (mut rng, mut out) = (rand::rng(), std::io::stdout().lock());
        for _ in 0..60 {
            match rng.random_range(0..4) {
                0 => yield_now(),
                1 => time::sleep(Duration::from_micros(100)),
                2 => gopark::blocking(yield_now),
                _ => numbers.recv().unwrap(),
            }
            out.write_all(b"").unwrap();
            assert_eq!(this_thread(), mine);
        }
        stop.raise();
        join_all(others);
    });
}

#[test]
fn locks_nest_and_the_last_guard_frees_the_thread() {
    run_with(Runtime::builder().procs(1).max_threads(1), || {
        let (outer, inner) = (lock_os_thread(), lock_os_thread());
        let mine = this_thread();
        drop(outer);
        assert_ne!(go!(this_thread).join().unwrap(), mine);
        assert_eq!(this_thread(), mine);
        drop(inner);
        assert_eq!(go!(this_thread).join().unwrap(), mine);
    });
}

/// Threads inherit their niceness, as they do their namespaces and their affinity.
#[cfg(target_os = "linux")]
fn niceness() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) }
}

#[cfg(target_os = "linux")]
fn spoil_thread_for_good() {
    std::mem::forget(lock_os_thread());
    // SAFETY: it has no preconditions.
    unsafe { libc::nice(1) };
}

#[test]
#[cfg(target_os = "linux")]
fn no_goroutine_sees_what_another_left_on_its_locked_thread() {
    on_procs(|| {
        let usual = niceness();
        let spoilers = (0..20).map(|_| {
            go!(move || {
                spoil_thread_for_good();
                // Each needs a new thread, which this one is the first to ask for.
                let blocked = (0..4).map(|_| {
                    go!(move || {
                        gopark::blocking(|| std::thread::sleep(Duration::from_millis(2)));
                        assert_eq!(niceness(), usual);
                    })
                });
                join_all(blocked);
                assert_eq!(niceness(), usual + 1);
            })
        });
        join_all(spoilers);
        assert_eq!(join_all((0..200).map(|_| go!(niceness))), [usual; 200]);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn threads_that_end_with_their_goroutines_leave_nothing_behind() {
    use gopark_testkit::{mapping_count, thread_count};
    isolated(|| {
        run(2, || {
            let spoil = |count| (0..count).for_each(|_| go!(spoil_thread_for_good).join().unwrap());
            spoil(50);
            let mappings = mapping_count();
            spoil(300);
            wait_until(|| thread_count() < 12);
            assert!(mapping_count() < mappings + 100);
        });
    });
}

/// One worker, and no watchdog, whose thread would rule out a deadlock report.
fn serial_runtime() -> Runtime {
    gopark_testkit::build(Runtime::builder().procs(1).max_threads(1).time_slice(None))
}

/// Only Linux keeps the addresses of an ended thread's thread-locals from being reused.
const THREADS_LINGER: bool = cfg!(any(not(target_os = "linux"), gopark_portable));

/// Ends the only worker while another goroutine that last ran on it waits for `gate`. The thread
/// closes `ended` as its last act, from the destructor of a pthread key.
fn end_thread_of_parked(gate: &Chan<()>, ended: &Chan<()>) -> (JoinHandle<Option<()>>, usize) {
    unsafe extern "C" fn close(chan: *mut libc::c_void) {
        // SAFETY: it is the box from below.
        unsafe { Box::from_raw(chan.cast::<Chan<()>>()) }.close();
    }
    let parked = go!([gate] move || gate.recv());
    let spoil = go!([ended] move || {
        wait_parked(2);
        std::mem::forget(lock_os_thread());
        let mut key = 0;
        // SAFETY: `key` is valid for writes, and `close` expects this value.
        unsafe {
            assert_eq!(libc::pthread_key_create(&mut key, Some(close)), 0);
            libc::pthread_setspecific(key, Box::into_raw(Box::new(ended)).cast());
            libc::pthread_self() as usize
        }
    });
    (parked, spoil.join().unwrap())
}

#[test]
fn a_thread_that_a_parked_goroutine_last_ran_on_ends_by_the_time_that_has_moved() {
    run_serial(|| {
        let (gate, ended) = (Chan::new(0), Chan::new(0));
        let (parked, _) = end_thread_of_parked(&gate, &ended);
        if THREADS_LINGER {
            time::sleep(Duration::from_millis(20));
            let is_open = ended.try_recv() == Err(gopark::TryRecvError::Empty);
            assert!(is_open, "its thread-locals were freed early");
        }
        gate.close();
        parked.join().unwrap();
        ended.recv();
    });
}

#[test]
fn a_goroutine_can_wait_for_a_destructor_of_the_thread_that_it_last_ran_on() {
    struct Closing(Chan<()>);
    impl Drop for Closing {
        fn drop(&mut self) {
            self.0.close();
        }
    }
    thread_local!(static CLOSING: OnceCell<Closing> = const { OnceCell::new() });
    isolated(|| {
        serial_runtime().run(|| {
            let dropped = Chan::new(0);
            go!([dropped] move || {
                std::mem::forget(lock_os_thread());
                CLOSING.with(|closing| drop(closing.set(Closing(dropped))));
            });
            assert_eq!(dropped.recv(), None);
        });
    });
}

#[test]
#[cfg(any(not(target_os = "linux"), gopark_portable))]
fn waiting_for_a_thread_that_is_slow_to_stop_lingering_is_no_deadlock() {
    static IS_HELD_UP: std::sync::OnceLock<()> = std::sync::OnceLock::new();
    extern "C" fn hold_up(_: libc::c_int) {
        let _ = IS_HELD_UP.set(());
        std::thread::sleep(Duration::from_millis(200));
    }
    isolated(|| {
        let body = || {
            let (gate, ended) = (Chan::new(0), Chan::new(0));
            let (parked, thread) = end_thread_of_parked(&gate, &ended);
            time::sleep(Duration::from_millis(20));
            // SAFETY: the handler only sleeps, and the thread lingers until the gate opens.
            unsafe {
                libc::signal(libc::SIGUSR1, hold_up as *const () as libc::sighandler_t);
                assert_eq!(libc::pthread_kill(thread as _, libc::SIGUSR1), 0);
            }
            wait_until(|| IS_HELD_UP.get().is_some());
            gate.close();
            parked.join().unwrap();
            assert_eq!(ended.recv(), None);
            // A false report takes a while to write, and would come in place of this true one.
            crate::support::park_for_ever();
        };
        let report = panic_message(|| serial_runtime().run(body));
        assert_mentions(&report, &["deadlock", "runtime/support.rs"]);
    });
}

#[test]
fn locking_more_threads_than_the_cap_panics() {
    isolated(|| {
        run_with(Runtime::builder().procs(2).stack_size(64 << 10), || {
            let (gate, locked) = (Chan::<()>::new(0), Chan::new(0));
            for _ in 0..10_000 {
                go!([gate, locked] move || (lock_os_thread(), locked.send(()), gate.recv()).2);
                locked.recv();
            }
            assert_mentions(
                &panic_message(lock_os_thread),
                &["out of threads", "max_threads"],
            );
            gate.close();
        });
    });
}

#[test]
fn any_number_of_locked_goroutines_wait_while_others_run() {
    run_with(Runtime::builder().procs(1).max_threads(2), || {
        let gate = Chan::<()>::new(0);
        let locked: Vec<_> = (0..100)
            .map(|_| {
                go!([gate] move || {
                    let (_lock, before) = (lock_os_thread(), this_thread());
                    gate.recv();
                    this_thread() == before
                })
            })
            .collect();
        wait_parked(100);
        gate.close();
        assert_eq!(join_all(locked), [true; 100]);
    });
}

#[test]
fn a_locked_goroutine_that_blocks_its_thread_is_relieved() {
    run(1, || {
        let _lock = lock_os_thread();
        let mine = this_thread();
        for _ in 0..3 {
            let ran = Flag::default();
            go!([ran] move || ran.raise());
            ran.spin();
            yield_now();
            assert_eq!(this_thread(), mine);
        }
    });
}
