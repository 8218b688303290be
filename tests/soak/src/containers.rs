//! Shared containers lose no update and lend nothing twice.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use gopark::sync::{Map, Pool, SingleFlight, atomic::Value};

use crate::actors::{Crew, Ledger, Parcel, dawdle};

/// What was counted in is either still there or was taken out.
pub fn map(rng: &mut Rng) -> usize {
    map_of_counts(rng) + map_of_parcels(rng)
}

fn map_of_counts(rng: &mut Rng) -> usize {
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

/// A key or value with a destructor. It compares as its number, and cloning it may park.
struct Tracked(u64, Arc<Parcel>);

impl Clone for Tracked {
    fn clone(&self) -> Self {
        dawdle(&mut Rng::with_seed(self.1.amount));
        Tracked(self.0, Arc::clone(&self.1))
    }
}

impl PartialEq for Tracked {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Tracked {}

impl Hash for Tracked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// Once its users have left, the keys and values that exist are those that are in the map.
fn map_of_parcels(rng: &mut Rng) -> usize {
    let (actors, each, keys) = (rng.usize(2..8), rng.usize(1..200), rng.u64(1..40));
    let state = Arc::new((Map::<Tracked, Tracked>::new(), Ledger::default()));
    let crew = Crew::start(rng, actors, &state, move |(map, ledger), rng| {
        for _ in 0..each {
            let (number, call) = (rng.u64(..keys), rng.u8(..128));
            let mut make = || Tracked(number, Arc::new(ledger.issue(rng)));
            let mut found = None;
            match call {
                0 => map.clear(),
                1..4 => assert!(map.iter().all(|(key, value)| key == value)),
                4..24 => map.store(make(), make()),
                24..36 => found = map.swap(make(), make()),
                36..48 => found = Some(map.load_or_store(make(), make()).0),
                48..56 => _ = map.compare_and_swap(&make(), &make(), make()),
                56..64 => _ = map.compare_and_delete(&make(), &make()),
                64..72 => found = map.load_and_delete(&make()),
                _ => found = map.load(&make()),
            }
            assert!(found.is_none_or(|value| value.0 == number));
        }
    });
    crew.join();
    let (map, ledger) = &*state;
    let outstanding = ledger.outstanding();
    assert_eq!(outstanding, 2 * map.iter().count());
    map.clear();
    assert_eq!(ledger.outstanding(), 0);
    actors * each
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
