//! `atomic::Value`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use gopark_runtime::{synctest, yield_now};
use gopark_sync::atomic::Value;
use gopark_testkit::{on_procs, panic_message, watchdog};

use crate::{Census, OnDrop, in_parallel};

#[test]
fn a_load_returns_the_very_arc_that_was_stored() {
    let value = Value::<Option<u32>>::default();
    assert_eq!(*value.load(), None);
    let (first, second) = (Arc::new(Some(1)), Arc::new(Some(2)));
    value.store(first.clone());
    assert!(Arc::ptr_eq(&value.load(), &first));
    assert!(Arc::ptr_eq(&value.swap(second.clone()), &first));
    assert_eq!(format!("{value:?}"), "Value(Some(2))");
    assert!(Arc::ptr_eq(&value.into_inner(), &second));
    assert_eq!(Arc::strong_count(&second), 1);
}

#[test]
fn compare_and_swap_goes_by_identity_even_for_values_of_no_size() {
    let value = Value::from(());
    let current = value.load();
    assert!(!value.compare_and_swap(&Arc::new(()), Arc::new(())));
    assert!(value.compare_and_swap(&current, Arc::new(())));
    assert!(!value.compare_and_swap(&current, Arc::new(())));
}

#[test]
fn a_replaced_value_goes_with_its_last_arc() {
    let census = Census::default();
    let value = Value::from(census.token(0));
    let kept = value.load();
    value.store(Arc::new(census.token(1)));
    value.store(Arc::new(census.token(2)));
    assert!(!value.compare_and_swap(&kept, Arc::new(census.token(3))));
    assert_eq!(census.alive(), 2);
    drop((kept, value));
    assert_eq!(census.alive(), 0);
}

#[test]
fn readers_see_whole_values_that_never_go_back() {
    on_procs(|| {
        let value = Value::from([0; 16]);
        in_parallel(4, |worker| {
            let mut last = 0;
            for n in 1..3000 {
                if worker == 0 {
                    value.store(Arc::new([n; 16]));
                }
                let seen = *value.load();
                assert!(seen[0] >= last && seen == [seen[0]; 16]);
                last = seen[0];
            }
        });
    });
}

#[test]
fn racing_swaps_pass_each_value_on_once() {
    on_procs(|| {
        let value = Value::from(4000);
        let swap = |n| *value.swap(Arc::new(n));
        let taken = in_parallel(4, |w| Vec::from_iter((w * 1000..w * 1000 + 1000).map(swap)));
        let mut taken = taken.concat();
        taken.push(*value.load());
        taken.sort();
        assert_eq!(taken, Vec::from_iter(0..=4000));
    });
}

#[test]
fn racing_compare_and_swaps_lose_no_increment_though_drops_park() {
    fn count_to(each: u32) {
        let make = |count| Arc::new((count, OnDrop::new(yield_now)));
        let value = Value::new(make(0));
        in_parallel(4, |_| {
            for _ in 0..each {
                while let seen = value.load()
                    && !value.compare_and_swap(&seen, make(seen.0 + 1))
                {}
            }
        });
        assert_eq!(value.load().0, 4 * each);
    }
    on_procs(|| count_to(1000));
    watchdog(|| synctest::explore(20, || count_to(5)));
}

#[test]
fn the_drop_of_a_value_may_panic_or_store() {
    watchdog(|| {
        let value = Arc::new(Value::from(OnDrop::new(|| panic!("in drop"))));
        let (same, marker) = (value.clone(), Arc::new(OnDrop::nothing()));
        let stored = marker.clone();
        let storing = Arc::new(OnDrop::new(move || same.store(stored)));
        assert_eq!(panic_message(|| value.store(storing)), "in drop");
        assert!(value.compare_and_swap(&value.load(), Arc::new(OnDrop::nothing())));
        assert!(Arc::ptr_eq(&value.load(), &marker));
    });
}

#[test]
fn formatting_never_yields() {
    watchdog(|| {
        synctest::explore(50, || {
            let (value, formatting) = (Value::from(1), AtomicBool::new(false));
            in_parallel(2, |_| {
                for _ in 0..10 {
                    assert!(!formatting.swap(true, SeqCst), "two format at once");
                    assert_eq!(format!("{value:?}"), "Value(1)");
                    formatting.store(false, SeqCst);
                    yield_now();
                }
            });
        });
    });
}

#[test]
fn one_arc_may_come_and_go_in_many_values_while_they_are_read() {
    on_procs(|| {
        let census = Census::default();
        let common = Arc::new(census.token(2));
        let values = [(); 2].map(|()| Value::new(common.clone()));
        in_parallel(6, |worker| {
            let (own, value) = (worker % 2, &values[worker as usize % 2]);
            for n in 0..5000 {
                match (worker / 2, n % 2) {
                    (0, 0) => value.store(Arc::new(census.token(own))),
                    (0, _) => value.store(common.clone()),
                    _ => assert!([own, 2].contains(&value.load().0)),
                }
            }
        });
        assert_eq!((census.alive(), Arc::strong_count(&common)), (1, 3));
    });
}
