//! `lock_os_thread`.

use std::io::Write;
use std::time::Duration;

use gopark::{Chan, Runtime, go, lock_os_thread, time, yield_now};
use gopark_testkit::{on_procs, run, run_with, wait_parked};
use rand::RngExt;

use crate::support::{Flag, join_all, this_thread};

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

#[test]
fn a_forgotten_guard_ends_with_its_goroutine() {
    run_with(Runtime::builder().procs(1).max_threads(1), || {
        let thread = go!(|| (std::mem::forget(lock_os_thread()), this_thread()).1)
            .join()
            .unwrap();
        assert_eq!(go!(this_thread).join().unwrap(), thread);
        assert_eq!(this_thread(), thread);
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
