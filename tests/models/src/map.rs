//! `Map`: no write is lost to a promotion, and what is removed is dropped once, after its last
//! reader and by the time that the map is idle. `Value` has the same hazard pointers.
//!
//! In this build there are two shards, one miss for each entry promotes a table, a batch holds one
//! value, and a second reader needs a second block of slots. Loom does not see an `Arc`'s counts.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use gopark_runtime::plumbing::model::{check, set_up};
use gopark_runtime::plumbing::shim::{AtomicBool, Ordering::Relaxed};
use gopark_sync::Map;
use gopark_sync::atomic::Value;

use crate::support::{Plain, Tally, bounds, thread};

/// Lets loom run other threads in the middle of a read. It orders nothing.
fn pause() {
    static STEP: AtomicBool = AtomicBool::new(false);
    STEP.swap(true, Relaxed);
}

/// Fails the model if the memory is freed and used again meanwhile.
fn read_slowly<const N: usize>(words: &[u64; N]) -> [u64; N] {
    let first = *words;
    pause();
    assert_eq!(
        first,
        *std::hint::black_box(words),
        "reused while being read"
    );
    first
}

/// A key with no destructor. All are in one shard, and have one hash.
#[derive(PartialEq, Eq)]
struct Key(u32);

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// A key or value with a destructor, which fails the model if it is dropped while it is in use.
struct Tracked {
    number: u32,
    drops: Tally,
    /// Written when this is made, so a reader must be ordered after that.
    contents: Plain,
}

impl Tracked {
    fn new(number: u32, drops: &Tally) -> Self {
        let (drops, contents) = (drops.clone(), Plain::default());
        contents.bump();
        Tracked {
            number,
            drops,
            contents,
        }
    }

    /// One whose drop nobody looks at.
    fn loose(number: u32) -> Self {
        Self::new(number, &Tally::default())
    }

    fn read(&self) -> u32 {
        let (number, drops) = (self.number, self.drops.clone());
        assert_eq!(self.contents.get(), 1);
        pause();
        assert_eq!(drops.get(), 0, "dropped while it was being read");
        number
    }
}

impl Clone for Tracked {
    fn clone(&self) -> Self {
        Self::loose(self.read())
    }
}

impl PartialEq for Tracked {
    fn eq(&self, other: &Self) -> bool {
        self.read() == other.number
    }
}

impl Eq for Tracked {}

impl Hash for Tracked {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Drop for Tracked {
    fn drop(&mut self) {
        pause();
        self.drops.bump();
    }
}

/// A map whose one key is in the snapshot, with no dirty table.
fn settled<K: Hash + Eq, V>(key: K, value: V) -> Arc<Map<K, V>> {
    set_up(|| {
        let map = Map::from_iter([(key, value)]);
        map.range(|_, _| true);
        Arc::new(map)
    })
}

fn load(map: &Arc<Map<Key, Tracked>>) -> Option<u32> {
    map.load(&Key(0)).map(|value| value.number)
}

#[test]
fn a_replaced_value_is_dropped_after_its_last_reader() {
    check(bounds(2, 1), || {
        let (old, new) = (Tally::default(), Tally::default());
        let map = settled(Key(0), Tracked::new(1, &old));
        let readers = [thread(&map, load), thread(&map, load)];
        map.store(Key(0), Tracked::new(2, &new));
        for reader in readers {
            assert!(matches!(reader.join(), Some(1 | 2)));
        }
        assert_eq!((old.get(), new.get()), (1, 0));
    });
}

#[test]
fn a_load_drops_no_value_but_the_one_that_it_returns() {
    check(bounds(4, 2), || {
        let old = Tally::default();
        let map = settled(Key(0), Arc::new(Tracked::new(1, &old)));
        let reader = thread(&map, |map| map.load(&Key(0)));
        map.store(Key(0), Arc::new(Tracked::loose(2)));
        let dropped_by_the_writer = old.get() == 1;
        let loaded = reader.join().expect("the key is never absent");
        assert!(dropped_by_the_writer || loaded.read() == 1);
    });
}

#[test]
fn a_deleted_key_and_its_value_are_dropped_after_their_last_reader() {
    let deletions: [fn(&Map<Tracked, Tracked>); 2] =
        [|map| map.delete(&Tracked::loose(0)), Map::clear];
    for delete in deletions {
        check(bounds(3, 1), move || {
            let (key, value) = (Tally::default(), Tally::default());
            let map = settled(Tracked::new(0, &key), Tracked::new(1, &value));
            let reader = thread(&map, |map| map.load(&Tracked::loose(0)).map(|it| it.number));
            delete(&map);
            assert!(matches!(reader.join(), None | Some(1)));
            assert_eq!((key.get(), value.get()), (1, 1));
        });
    }
}

#[test]
fn a_value_with_no_destructor_is_not_reused_while_it_is_read() {
    /// Of a size that nothing else has, so the allocator gives a freed one's place to the next.
    struct Wide([u64; 13]);
    impl Clone for Wide {
        fn clone(&self) -> Self {
            Wide(read_slowly(&self.0))
        }
    }
    check(bounds(3, 2), || {
        let map = settled(Key(0), Wide([1; 13]));
        let reader = thread(&map, |map| map.load(&Key(0)).is_some());
        map.store(Key(0), Wide([2; 13]));
        pause();
        map.store(Key(0), Wide([3; 13]));
        assert!(reader.join());
    });
}

#[test]
fn a_reader_keeps_its_snapshot_through_a_promotion() {
    check(bounds(3, 1), || {
        let map = settled(Key(0), Tracked::loose(1));
        set_up(|| map.store(Key(1), Tracked::loose(2)));
        let reader = thread(&map, |map| (load(map), map.contains_key(&Key(1))));
        map.range(|_, _| true);
        assert_eq!(reader.join(), (Some(1), true));
    });
}

#[test]
fn an_expunged_entry_is_not_reused_while_its_key_is_compared() {
    /// It makes entries of a size that nothing else has.
    #[derive(Eq)]
    struct WideKey([u64; 17]);
    impl PartialEq for WideKey {
        fn eq(&self, other: &Self) -> bool {
            read_slowly(&self.0) == other.0
        }
    }
    impl Hash for WideKey {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    check(bounds(2, 1), || {
        let key = |number| WideKey([number; 17]);
        let map = settled(key(0), ());
        let reader = thread(&map, move |map| map.contains_key(&key(9)));
        map.delete(&key(0));
        map.store(key(1), ());
        map.range(|_, _| true);
        map.store(key(2), ());
        pause();
        assert!(!reader.join());
    });
}

#[test]
fn a_store_to_a_deleted_key_survives_its_expunging() {
    check(bounds(3, 1), || {
        let map = settled(Key(0), Tracked::loose(1));
        set_up(|| map.delete(&Key(0)));
        let writer = thread(&map, |map| map.store(Key(0), Tracked::loose(2)));
        map.store(Key(1), Tracked::loose(3));
        map.range(|_, _| true);
        writer.join();
        assert_eq!(load(&map), Some(2));
    });
}

#[test]
fn two_stores_of_a_new_key_make_one_entry() {
    check(bounds(3, 1), || {
        let map = settled(Key(1), 0);
        let other = thread(&map, |map| map.load_or_store(Key(0), 1));
        let outcomes = (map.load_or_store(Key(0), 2), other.join());
        assert!(matches!(
            outcomes,
            ((1, true), (1, false)) | ((2, false), (2, true))
        ));
    });
}

#[test]
fn a_store_that_races_with_a_delete_loses_no_value() {
    check(bounds(2, 1), || {
        let map = settled(Tracked::loose(0), 1);
        let deleter = thread(&map, |map| map.load_and_delete(&Tracked::loose(0)));
        let swapped = map.swap(Tracked::loose(0), 2);
        let outcomes = (swapped, deleter.join(), map.load(&Tracked::loose(0)));
        assert!(matches!(
            outcomes,
            (Some(1), Some(2), None) | (None, Some(1), Some(2))
        ));
    });
}

#[test]
fn a_load_of_a_value_keeps_what_it_returns_and_drops_nothing() {
    check(bounds(4, 2), || {
        let drops = [(); 2].map(|()| Tally::default());
        let value = Arc::new(Value::from(Tracked::new(0, &drops[0])));
        let reader = thread(&value, |value| value.load());
        value.store(Arc::new(Tracked::new(1, &drops[1])));
        let first_was_dropped = drops[0].get() == 1;
        value.store(Arc::new(Tracked::loose(2)));
        let were_dropped = [first_was_dropped, drops[1].get() == 1];
        let loaded = reader.join().read();
        assert_eq!(were_dropped, [loaded != 0, loaded != 1]);
    });
}

#[test]
fn two_threads_that_each_store_a_key_and_load_the_others_do_not_both_miss() {
    check(bounds(3, 0), || {
        let map = settled(Key(2), ());
        let store_and_load = |map: &Arc<Map<Key, ()>>, own: u32| {
            map.store(Key(own), ());
            map.contains_key(&Key(1 - own))
        };
        let other = thread(&map, move |map| store_and_load(map, 0));
        assert!(store_and_load(&map, 1) | other.join());
    });
}
