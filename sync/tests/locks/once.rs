use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use gopark::sync::Once;
use gopark::{scope, yield_now};
use gopark_testkit::{on_procs, run_serial, wait_parked};

use crate::{assert_panics, together};

#[test]
fn one_function_runs_and_every_caller_sees_it_finished() {
    on_procs(|| {
        for _ in 0..100 {
            let (once, runs) = (Once::new(), AtomicUsize::new(0));
            together(8, |_| {
                once.call_once(|| {
                    yield_now();
                    runs.fetch_add(1, Relaxed);
                });
                assert_eq!(runs.load(Relaxed), 1);
            });
        }
    });
}

#[test]
fn a_function_that_panics_counts_as_done_and_other_callers_wait_for_its_end() {
    run_serial(|| {
        let once = Once::new();
        scope(|s| {
            assert_panics("setup failed", || {
                once.call_once(|| {
                    for _ in 0..3 {
                        s.spawn(|| once.call_once(|| unreachable!("a waiter's function")));
                    }
                    wait_parked(3);
                    assert!(!once.is_completed());
                    panic!("setup failed");
                });
            });
        });
        assert!(once.is_completed());
        once.call_once(|| unreachable!("a later function"));
    });
}
