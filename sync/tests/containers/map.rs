//! `Map`'s own promises: ranging, clearing, and when memory is freed.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use gopark_runtime::{scope, synctest, time, yield_now};
use gopark_sync::Map;
use gopark_testkit::{in_child_with, on_procs, run, watchdog};

use crate::{Census, OnDrop, in_parallel};

fn keys<V>(map: &Map<u32, V>) -> Vec<u32> {
    let mut keys = Vec::new();
    map.range(|&key, _| {
        keys.push(key);
        true
    });
    keys
}

#[test]
fn a_static_map_is_looked_up_by_borrowed_keys() {
    static AGES: Map<String, u32> = Map::new();
    watchdog(|| {
        assert_eq!(AGES.load("ada"), None);
        AGES.store("ada".to_owned(), 36);
        assert_eq!(AGES.load("ada"), Some(36));
        assert_eq!(format!("{AGES:?}"), r#"{"ada": 36}"#);
        assert!(AGES.compare_and_delete("ada", &36));
    });
}

#[test]
fn an_absent_key_equals_no_value() {
    watchdog(|| {
        let map = Map::<u32, Option<u32>>::new();
        for _ in 0..2 {
            assert!(!map.compare_and_swap(&1, &None, Some(1)));
            assert!(!map.compare_and_delete(&1, &None));
            map.store(1, None);
            assert_eq!(keys(&map), [1]);
            map.delete(&1);
        }
    });
}

#[test]
fn range_stops_when_told_to() {
    watchdog(|| {
        let map = Map::from_iter((0..100).map(|n| (n, ())));
        let mut visits = 0;
        map.range(|_, ()| {
            visits += 1;
            visits < 7
        });
        assert_eq!(visits, 7);
    });
}

#[test]
fn ranges_callback_may_store_delete_range_and_park() {
    on_procs(|| {
        let map = Map::from_iter((0..100).map(|n| (n, n)));
        let mut visited = HashSet::new();
        map.range(|&key, &value| {
            assert!(visited.insert(key), "{key} was visited twice");
            assert_eq!(key, value);
            if key < 100 {
                map.delete(&key);
                map.store(key + 1000, key + 1000);
                assert!(!keys(&map).contains(&key));
                time::sleep(Duration::from_micros(1));
                map.store(key, key);
            }
            true
        });
        assert!((0..100).all(|key| visited.contains(&key)));
        map.range(|_, _| {
            map.clear();
            true
        });
        assert_eq!(keys(&map), []);
    });
}

#[test]
fn range_sees_every_lasting_key_once_amid_writers() {
    const LASTING: u32 = 200;
    on_procs(|| {
        let map = Map::from_iter((0..LASTING).map(|key| (key, key)));
        in_parallel(4, |worker| {
            if worker > 0 {
                for n in 0..2000 {
                    map.store(n % LASTING, n % LASTING + LASTING * worker);
                    map.store(LASTING + n, LASTING + n);
                    map.delete(&(LASTING + n / 2));
                    yield_now();
                }
                return;
            }
            for _ in 0..10 {
                let mut visited = HashSet::new();
                map.range(|&key, &value| {
                    assert_eq!(key % LASTING, value % LASTING);
                    assert!(visited.insert(key), "{key} was visited twice");
                    yield_now();
                    true
                });
                assert!((0..LASTING).all(|key| visited.contains(&key)));
            }
        });
    });
}

#[test]
fn clear_empties_all_shards_at_one_moment() {
    run(2, || {
        for _ in 0..100 {
            let map = Map::from_iter((0..64).map(|key| (key, ())));
            assert_eq!(keys(&map).len(), 64);
            let reading = AtomicBool::new(false);
            scope(|s| {
                s.spawn(|| {
                    reading.store(true, Ordering::SeqCst);
                    (0..64).cycle().find(|key| !map.contains_key(key));
                    assert!((0..64).all(|key| !map.contains_key(&key)));
                });
                while !reading.load(Ordering::SeqCst) {
                    std::hint::spin_loop();
                }
                map.clear();
            });
        }
    });
}

#[test]
fn racing_callers_agree_on_one_stored_value_and_lose_no_increment() {
    on_procs(|| {
        let (owners, counts) = (Map::new(), Map::from_iter([((), 0)]));
        let outcomes = in_parallel(8, |worker| {
            Vec::from_iter((0..300).map(|key| {
                while let Some(count) = counts.load(&())
                    && !counts.compare_and_swap(&(), &count, count + 1)
                {}
                owners.load_or_store(key, worker)
            }))
        });
        assert_eq!(counts.load(&()), Some(8 * 300));
        for (worker, outcome) in (0..).zip(outcomes) {
            for (key, (owner, loaded)) in (0..).zip(outcome) {
                assert_eq!(owners.load(&key), Some(owner));
                assert_eq!(loaded, owner != worker);
            }
        }
    });
}

/// How many removed values one thread may keep, as documented.
const BATCH: usize = 256;

#[test]
fn removed_values_are_dropped_within_a_batch_and_all_with_the_map() {
    for promoted in [false, true] {
        watchdog(move || {
            let values = Census::default();
            let map = Map::from_iter((0..200).map(|n| (n, values.token(n))));
            if promoted {
                keys(&map);
            }
            for n in (0..200).cycle().take(2000) {
                match n % 6 {
                    0 => map.store(n, values.token(n)),
                    1 => drop(map.swap(n, values.token(n))),
                    2 => assert!(map.compare_and_swap(&n, &values.token(n), values.token(n))),
                    3 => map.delete(&n),
                    4 => drop(map.load_and_delete(&n)),
                    _ => assert!(map.compare_and_delete(&n, &values.token(n))),
                }
                map.load_or_store(n, values.token(n));
                assert!((200..200 + BATCH).contains(&values.alive()));
            }
            map.clear();
            assert_eq!(values.alive(), 0);
            (0..10).for_each(|n| map.store(0, values.token(n)));
            drop(map);
            assert_eq!(values.alive(), 0);
        });
    }
}

#[test]
fn dropping_the_map_drops_what_other_threads_removed() {
    on_procs(|| {
        let (values, map) = (Census::default(), Map::new());
        let overwrite = || (0..1000).for_each(|n| map.store(n % 7, values.token(n)));
        std::thread::scope(|s| drop(s.spawn(overwrite)));
        in_parallel(8, |_| overwrite());
        drop(map);
        assert_eq!(values.alive(), 0);
    });
}

#[test]
fn the_destructor_of_a_thread_local_may_use_a_map() {
    static MAP: Map<u32, u32> = Map::new();
    thread_local!(static LEAVE: OnDrop = OnDrop::new(|| {
        assert_eq!(MAP.swap(1, 2), Some(1));
        MAP.range(|_, _| true);
    }));
    watchdog(|| {
        let thread = std::thread::spawn(|| LEAVE.with(|_| MAP.store(1, 1)));
        thread.join().unwrap();
        assert_eq!(MAP.load(&1), Some(2));
    });
}

#[test]
fn a_stream_of_short_lived_keys_does_not_pile_up() {
    for loads in [0, 3] {
        watchdog(move || {
            let (keys, map) = (Census::default(), Map::new());
            for n in 0..10_000 {
                let key = keys.token(n);
                map.store(key.clone(), ());
                for _ in 0..loads {
                    assert!(map.contains_key(&key));
                }
                map.delete(&key);
                assert!(keys.alive() <= 100, "{} keys after {n}", keys.alive());
            }
        });
    }
}

#[test]
fn a_seed_fixes_the_order_of_iteration() {
    let outcomes = ["7", "7", "8"].map(|seed| {
        in_child_with(&[("GOPARK_SEED", seed)], || {
            let order = synctest::run(|| keys(&Map::from_iter((0..50).map(|n| (n, ())))));
            println!("order: {order:?}");
        })
    });
    let [first, again, other] = outcomes.map(|outcome| {
        outcome.assert_success();
        let (_, order) = outcome.stdout.split_once("order: ").unwrap();
        order.lines().next().unwrap().to_owned()
    });
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn each_map_hashes_in_its_own_way() {
    watchdog(|| {
        let order = || keys(&Map::from_iter((0..50).map(|n| (n, ()))));
        assert_ne!(order(), order());
    });
}
