//! `OnceValue`.

use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::sync::atomic::{AtomicU32, Ordering};

use gopark_sync::OnceValue;
use gopark_testkit::{on_procs, panic_message, wait_parked, watchdog};

use crate::{Census, in_parallel};

#[test]
fn callers_park_until_the_one_computation_ends() {
    on_procs(|| {
        let calls = AtomicU32::new(0);
        let value = OnceValue::new(|| {
            // The other callers, and the goroutine that waits for us all.
            wait_parked(8);
            calls.fetch_add(1, Ordering::Relaxed) + 42
        });
        assert_eq!(value.try_get(), None);
        assert_eq!(in_parallel(8, |_| *value.get()), [42; 8]);
        assert_eq!(value.try_get(), Some(&42));
        assert_eq!(calls.load(Ordering::Relaxed), 1);
    });
}

#[test]
fn an_error_is_kept_like_any_value() {
    static PORT: OnceValue<Result<u16, std::num::ParseIntError>> = OnceValue::new(|| "x".parse());
    watchdog(|| {
        assert_eq!(format!("{PORT:?}"), "OnceValue(<not computed>)");
        assert!(PORT.get().is_err());
        assert!(std::ptr::eq(PORT.get(), PORT.get()));
    });
}

#[test]
fn a_panic_is_repeated_to_callers_that_waited_and_to_later_ones() {
    on_procs(|| {
        let calls = AtomicU32::new(0);
        let value = OnceValue::new(|| -> u32 {
            wait_parked(4);
            panic!("failure {}", calls.fetch_add(1, Ordering::Relaxed));
        });
        let get = |_| panic_message(|| _ = value.get());
        assert_eq!(in_parallel(4, get), ["failure 0"; 4]);
        assert_eq!(get(0), "failure 0");
        assert_eq!(value.try_get(), None);
    });
}

#[test]
fn a_payload_keeps_its_type_if_it_can_be_copied() {
    fn payload_of(value: &OnceValue<()>) -> Box<dyn std::any::Any + Send> {
        catch_unwind(AssertUnwindSafe(|| value.get())).unwrap_err()
    }
    watchdog(|| {
        let literal: OnceValue<()> = OnceValue::new(|| panic!("literal"));
        for _ in 0..2 {
            assert_eq!(payload_of(&literal).downcast_ref(), Some(&"literal"));
        }
        let number: OnceValue<()> = OnceValue::new(|| panic_any(7));
        assert_eq!(payload_of(&number).downcast_ref(), Some(&7));
        assert!(panic_message(|| *number.get()).contains("panicked in an earlier call"));
    });
}

#[test]
fn what_the_function_owns_is_dropped_once_it_has_run() {
    watchdog(|| {
        let census = Census::default();
        let (a, b) = (census.token(1), census.token(2));
        let returns = OnceValue::new(move || a.clone().0);
        let panics = OnceValue::new(move || assert_eq!(b.clone().0, 0));
        assert_eq!(census.alive(), 2);
        assert_eq!(*returns.get(), 1);
        panic_message(|| *panics.get());
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn what_the_function_owns_is_dropped_if_it_panics_too() {
    let owned = std::sync::Arc::new(0);
    let held = owned.clone();
    let value = OnceValue::new(move || assert_eq!(*held, 1));
    gopark_testkit::panic_message(|| *value.get());
    assert_eq!(std::sync::Arc::strong_count(&owned), 1);
}
