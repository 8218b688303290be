//! `Map`'s own promises: ranging, clearing and formatting.

use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use gopark_runtime::{Chan, Runtime, scope, synctest, time, yield_now};
use gopark_sync::Map;
use gopark_testkit::{in_child_with, on_procs, run, run_with, wait_parked, watchdog};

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

#[test]
fn the_destructor_of_a_thread_local_may_use_a_map() {
    static MAP: Map<u32, u32> = Map::new();
    thread_local!(static LEAVE: OnDrop = OnDrop::new(|| {
        assert_eq!(MAP.swap(1, 2), Some(1));
        MAP.range(|_, _| true);
    }));
    watchdog(|| {
        let thread = thread::spawn(|| LEAVE.with(|_| MAP.store(1, 1)));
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
                assert!(keys.alive() == 1, "{} keys after {n}", keys.alive());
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

/// Formats a map for `time`, and fails if another goroutine runs in the middle of that.
fn format_beside_a_bystander(time: Duration) {
    let (map, formatting, done) = (Map::new(), AtomicBool::new(false), AtomicBool::new(false));
    let interrupted = scope(|s| {
        let bystander = s.spawn(|| {
            while !done.load(Ordering::SeqCst) && !formatting.load(Ordering::SeqCst) {
                yield_now();
            }
            !done.load(Ordering::SeqCst)
        });
        let start = Instant::now();
        for n in (0..).take_while(|&n| n < 8 || start.elapsed() < time) {
            // A new key, so that there is a dirty table.
            map.delete(&(n - 8));
            map.store(n, ());
            formatting.store(true, Ordering::SeqCst);
            let shown = format!("{map:?}");
            formatting.store(false, Ordering::SeqCst);
            assert_eq!(shown.matches("()").count(), 8.min(n as usize + 1));
        }
        done.store(true, Ordering::SeqCst);
        bystander.join().unwrap()
    });
    assert!(!interrupted, "formatting let another goroutine run");
}

#[test]
fn formatting_never_yields() {
    let one_thread = Runtime::builder().procs(1).max_threads(1);
    run_with(
        one_thread.time_slice(Some(Duration::from_millis(1))),
        || {
            format_beside_a_bystander(Duration::from_millis(300));
        },
    );
    watchdog(|| synctest::explore(50, || format_beside_a_bystander(Duration::ZERO)));
}

#[test]
fn a_goroutine_that_is_parked_in_eq_holds_up_neither_formatting_nor_writes() {
    /// All have one hash. Comparing with one that has a gate waits for that.
    struct Key(u32, Option<Chan<()>>);
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, other: &Key) -> bool {
            other.1.as_ref().map(Chan::recv);
            self.0 == other.0
        }
    }
    impl Eq for Key {}
    impl fmt::Debug for Key {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0.fmt(f)
        }
    }
    run(1, || {
        let (map, gate) = (Map::from_iter([(Key(1, None), 'a')]), Chan::new(0));
        scope(|s| {
            s.spawn(|| assert_eq!(map.swap(Key(2, Some(gate.clone())), 'c'), Some('b')));
            wait_parked(1);
            assert_eq!(format!("{map:?}"), "{1: 'a'}");
            map.store(Key(2, None), 'b');
            gate.close();
        });
        assert_eq!(map.load(&Key(2, None)), Some('c'));
    });
}

#[test]
fn a_value_that_parks_while_it_is_formatted_keeps_the_thread() {
    struct Parks;
    impl fmt::Debug for Parks {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            let other = gopark_runtime::spawn(|| thread::current().id());
            (other.join().unwrap() != thread::current().id()).fmt(f)
        }
    }
    run(1, || {
        assert_eq!(format!("{:?}", Map::from_iter([(0, Parks)])), "{0: true}");
    });
}

#[test]
fn an_iterators_searches_stop_at_the_first_match() {
    watchdog(|| {
        let map = Map::from_iter((0..20).map(|n| (n, ())));
        let order = keys(&map);
        let mut pairs = map.iter();
        assert_eq!(pairs.position(|(key, ())| key == order[3]), Some(3));
        assert_eq!(pairs.find(|pair| pair.0 != order[4]), Some((order[5], ())));
        assert!(pairs.any(|(key, ())| key == order[7]));
        assert!(!pairs.all(|(key, ())| key != order[9]));
        assert_eq!(Vec::from_iter(pairs.map(|(key, ())| key)), order[10..]);
    });
}
