//! Formatting a lock switches no goroutine, as `println!` holds the thread's lock on stdout.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use gopark::sync::{Mutex, RwMutex};
use gopark::{Chan, synctest};

use crate::together;

#[test]
fn no_schedule_runs_another_goroutine_in_the_middle_of_a_line() {
    synctest::explore(50, || {
        let shown = (Mutex::new(RwMutex::new(1)), Chan::<u8>::new(1));
        let lines = AtomicUsize::new(0);
        together(2, |_| {
            for _ in 0..5 {
                let line = lines.fetch_add(1, Relaxed);
                assert!(format!("{shown:?}").contains("data: 1"));
                assert_eq!(lines.load(Relaxed), line + 1);
            }
        });
    });
}
