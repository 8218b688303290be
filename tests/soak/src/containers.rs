//! Shared containers lose no update and lend nothing twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use gopark::sync::{Map, Pool, SingleFlight, atomic::Value};

use crate::actors::{Crew, dawdle};

/// What was counted in is either still there or was taken out.
pub fn map(rng: &mut Rng) -> usize {
    let (actors, each, keys) = (rng.usize(2..8), rng.usize(1..200), rng.u32(1..100));
    let map = Arc::new(Map::<u32, u64>::new());
    let taken = Crew::start(rng, actors, &map, move |map, rng| {
        let mut taken = 0;
        for _ in 0..each {
            let key = rng.u32(..keys);
            loop {
                let (count, _) = map.load_or_store(key, 0);
                dawdle(rng);
                if map.compare_and_swap(&key, &count, count + 1) {
                    break;
                }
            }
            match rng.u8(..64) {
                0..16 => taken += map.load_and_delete(&rng.u32(..keys)).unwrap_or(0),
                16 => map.range(|key, _| {
                    taken += map.swap(*key, 0).unwrap_or(0);
                    true
                }),
                _ => {}
            }
        }
        taken
    });
    let taken = taken.sum();
    let left: u64 = map.iter().map(|(_, count)| count).sum();
    assert_eq!(taken + left, (actors * each) as u64);
    2 * actors * each
}

/// An item has one borrower at a time. The pool lasts, so that it ages meanwhile.
pub fn pool(rng: &mut Rng) -> usize {
    static POOL: Pool<Box<AtomicBool>> = Pool::new(Box::default);
    let (actors, each) = (rng.usize(2..8), rng.usize(1..100));
    let crew = Crew::start(rng, actors, &Arc::new(()), move |(), rng| {
        for _ in 0..each {
            let items = [POOL.get(), POOL.get()];
            assert!(items.iter().all(|lent| !lent.swap(true, Relaxed)));
            dawdle(rng);
            for item in items {
                item.store(false, Relaxed);
                POOL.put(item);
            }
        }
    });
    crew.join();
    4 * actors * each
}

pub fn value(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(2..8), rng.usize(1..200));
    let count = Arc::new(Value::from(0));
    let crew = Crew::start(rng, actors, &count, move |count, rng| {
        for _ in 0..each {
            loop {
                let old = count.load();
                dawdle(rng);
                if count.compare_and_swap(&old, Arc::new(*old + 1)) {
                    break;
                }
            }
        }
    });
    crew.join();
    assert_eq!(*count.load(), actors * each);
    2 * actors * each
}

/// One call for a key is in flight at a time, and its callers get that key's answer.
pub fn single_flight(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(2..8), rng.usize(1..100));
    let state = Arc::new((SingleFlight::new(), [false; 2].map(AtomicBool::new)));
    let crew = Crew::start(rng, actors, &state, move |(flights, in_flight), rng| {
        for _ in 0..each {
            let key = rng.usize(..in_flight.len());
            let (answer, _) = flights.call(key, || {
                assert!(!in_flight[key].swap(true, Relaxed));
                dawdle(rng);
                in_flight[key].store(false, Relaxed);
                key
            });
            assert_eq!(answer, key);
        }
    });
    crew.join();
    actors * each
}
