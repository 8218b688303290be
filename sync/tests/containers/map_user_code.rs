//! Keys and values whose `Hash`, `Eq`, `Clone` and `Drop` park, panic or use the map.

use std::cell::Cell;
use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicIsize, Ordering};
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use gopark_runtime::{Chan, lock_os_thread, scope, spawn, synctest, yield_now};
use gopark_sync::Map;
use gopark_testkit::{on_procs, run, run_serial, wait_parked, watchdog};

use crate::{Census, OnDrop, Token, in_parallel};

/// Calls its hook in each of the traits that a map uses. Few hashes, so that keys are compared.
struct Hooked<'a>(Token, &'a (dyn Fn() + Sync));

impl Hash for Hooked<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.1();
        (self.0.0 % 2).hash(state);
    }
}

impl PartialEq for Hooked<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.1();
        self.0 == other.0
    }
}

impl Eq for Hooked<'_> {}

impl Clone for Hooked<'_> {
    fn clone(&self) -> Self {
        self.1();
        Hooked(self.0.clone(), self.1)
    }
}

impl Drop for Hooked<'_> {
    fn drop(&mut self) {
        self.1();
    }
}

/// Makes one random call. Every value in the map equals its key.
fn random_call<'a>(
    map: &Map<Hooked<'a>, Hooked<'a>>,
    rng: &mut Rng,
    make: impl Fn(u32) -> Hooked<'a>,
) {
    let n = rng.u32(..6);
    // Not a temporary, whose panic would leak the result of the call.
    let key = make(n);
    let found = match rng.u32(..40) {
        0 => return map.clear(),
        1..3 => return map.range(|key, value| key == value || panic!("a foreign value")),
        3..8 => {
            map.compare_and_swap(&make(n), &make(n), make(n));
            None
        }
        8..12 => {
            map.compare_and_delete(&make(n), &make(n));
            None
        }
        12..18 => map.swap(make(n), make(n)),
        18..24 => Some(map.load_or_store(make(n), make(n)).0),
        24..30 => map.load_and_delete(&key),
        _ => map.load(&key),
    };
    assert!(found.is_none_or(|value| value.0.0 == n));
}

fn park_in_every_trait(workers: u32, calls: u32) {
    let census = Census::default();
    let map = Map::new();
    in_parallel(workers, |worker| {
        let mut rng = Rng::with_seed(worker.into());
        for _ in 0..calls {
            random_call(&map, &mut rng, |n| Hooked(census.token(n), &yield_now));
        }
    });
    drop(map);
    assert_eq!(census.alive(), 0);
}

#[test]
fn every_trait_may_park_and_change_threads() {
    on_procs(|| park_in_every_trait(24, 150));
    watchdog(|| synctest::explore(20, || park_in_every_trait(4, 30)));
}

#[test]
fn a_panic_in_any_trait_leaves_the_map_whole() {
    watchdog(|| {
        let fuse = AtomicIsize::new(-1);
        let hook = || {
            if fuse.fetch_sub(1, Ordering::Relaxed) == 0 {
                std::panic::resume_unwind(Box::new("blown"));
            }
        };
        let census = Census::default();
        let make = |n| Hooked(census.token(n), &hook);
        let (map, mut rng, mut panics) = (Map::new(), Rng::with_seed(1), 0);
        for _ in 0..3000 {
            fuse.store(rng.isize(0..12), Ordering::Relaxed);
            let call = AssertUnwindSafe(|| random_call(&map, &mut rng, make));
            if let Err(payload) = catch_unwind(call) {
                assert_eq!(payload.downcast_ref(), Some(&"blown"));
                panics += 1;
            }
            fuse.store(-1, Ordering::Relaxed);
            let n = rng.u32(..6);
            map.store(make(n), make(n));
            assert!(map.load(&make(n)) == Some(make(n)));
        }
        assert!(panics > 500, "only {panics} panics");
        let mut keys = Vec::from_iter(map.iter().map(|(key, _)| key.0.0));
        keys.sort();
        assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
        drop(map);
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_parked_reader_holds_up_no_writer_and_keeps_only_its_value_alive() {
    struct SlowToClone(Token, Chan<()>);
    impl Clone for SlowToClone {
        fn clone(&self) -> Self {
            self.1.recv();
            SlowToClone(self.0.clone(), self.1.clone())
        }
    }
    const READERS: usize = 20;
    run(1, || {
        let (old, new, gate) = (Census::default(), Census::default(), Chan::new(0));
        let map = Map::from_iter([(0, SlowToClone(old.token(1), gate.clone()))]);
        scope(|s| {
            for _ in 0..READERS {
                s.spawn(|| assert_eq!(map.load(&0).unwrap().0.0, 1));
            }
            wait_parked(READERS);
            (0..1000).for_each(|n| map.store(0, SlowToClone(new.token(n), gate.clone())));
            map.delete(&0);
            assert_eq!((old.alive(), new.alive()), (1, 0));
            gate.close();
        });
        assert_eq!(old.alive(), 0, "the last reader drops it");
    });
}

#[test]
fn every_value_is_dropped_although_many_drops_panic() {
    watchdog(|| {
        let (map, census) = (Map::new(), Census::default());
        let bomb = || {
            let token = census.token(0);
            OnDrop::new(move || std::panic::resume_unwind(Box::new(token.0)))
        };
        let mut panics = 0;
        for n in 0..3000 {
            let value = bomb();
            panics +=
                u32::from(catch_unwind(AssertUnwindSafe(|| map.store(n % 200, value))).is_err());
            if n == 1000 {
                assert!(catch_unwind(AssertUnwindSafe(|| map.clear())).is_err());
            }
        }
        assert!(panics > 5, "only {panics} panics");
        assert!(catch_unwind(AssertUnwindSafe(|| drop(map))).is_err());
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn the_drop_of_a_key_or_value_may_use_the_map() {
    /// All in one shard, so a drop under its lock would deadlock.
    struct Key(u32, #[expect(dead_code, reason = "only dropped")] OnDrop);
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, other: &Key) -> bool {
            self.0 == other.0
        }
    }
    impl Eq for Key {}

    watchdog(|| {
        let (map, census) = (Arc::new(Map::<Key, OnDrop>::new()), Census::default());
        let meddler = || {
            let (map, token) = (map.clone(), census.token(0));
            OnDrop::new(move || {
                map.store(Key(99, OnDrop::nothing()), OnDrop::nothing());
                map.delete(&Key(99, OnDrop::nothing()));
                drop(token);
            })
        };
        let mut rng = Rng::with_seed(1);
        for _ in 0..3000 {
            let key = Key(rng.u32(..8), meddler());
            match rng.u32(..30) {
                0 => map.clear(),
                1 => map.range(|_, _| true),
                2..12 => map.store(key, meddler()),
                12..22 => map.delete(&key),
                _ => _ = map.contains_key(&key),
            }
        }
        map.clear();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn every_trait_may_use_the_map() {
    static MAP: Map<Hooked<'static>, Hooked<'static>> = Map::new();
    thread_local!(static IS_NESTED: Cell<bool> = const { Cell::new(false) });
    thread_local!(static SEED: Cell<u64> = const { Cell::new(0) });
    static CENSUS: LazyLock<Census> = LazyLock::new(Census::default);
    fn make(n: u32) -> Hooked<'static> {
        Hooked(CENSUS.token(n), &meddle)
    }
    fn meddle() {
        let mut rng = Rng::with_seed(SEED.replace(SEED.get() + 1));
        // Not every time, or a comparison that adds keys might never run out of them.
        if rng.u8(..8) == 0 && !IS_NESTED.replace(true) {
            random_call(&MAP, &mut rng, make);
            IS_NESTED.set(false);
        }
    }
    watchdog(|| {
        let mut rng = Rng::with_seed(1);
        (0..3000).for_each(|_| random_call(&MAP, &mut rng, make));
        IS_NESTED.set(true);
        let alive = CENSUS.alive();
        let keys = HashSet::<u32>::from_iter(MAP.iter().map(|(key, _)| key.0.0));
        assert_eq!(alive, 2 * keys.len());
    });
}

thread_local!(static MARK: u8 = const { 0 });

/// Inverted, or the guard would rewrite it when the goroutine changes threads.
#[inline(never)]
fn address_of_mark() -> usize {
    std::hint::black_box(!MARK.with(|mark| std::ptr::from_ref(mark).addr()))
}

/// Uses a thread-local, and then comes back on another thread. It needs one P, and leaves the old
/// thread with a goroutine until `release` is closed.
#[inline(always)]
fn check_thread_local_and_migrate(release: &Chan<()>) {
    #[inline(never)]
    fn migrate(release: Chan<()>) {
        spawn(move || {
            let _thread = lock_os_thread();
            release.recv();
        });
        yield_now();
    }
    let inlined = MARK.with(|mark| std::ptr::from_ref(mark).addr());
    assert!(!inlined == address_of_mark(), "another thread's");
    migrate(release.clone());
}

/// Only an optimised build could keep the address, and only `--cfg gopark_no_guard` lets it show.
#[test]
fn no_loop_of_ours_keeps_the_address_of_a_thread_local() {
    run_serial(|| {
        let (map, release) = (Map::from_iter((0..8).map(|n| (n, ()))), Chan::new(0));
        macro_rules! step {
            ($result:expr) => {{
                check_thread_local_and_migrate(&release);
                $result
            }};
        }
        let first = address_of_mark();
        map.range(|_, ()| step!(true));
        map.iter().for_each(|_| step!(()));
        assert_eq!(map.iter().filter(|_| step!(true)).count(), 8);
        assert!(map.iter().all(|_| step!(true)));
        assert!(!map.iter().any(|_| step!(false)));
        assert_eq!(map.iter().find(|_| step!(false)), None);
        assert_eq!(map.iter().position(|_| step!(false)), None);
        Map::new().extend((0..8).map(|n| step!((n, ()))));
        assert_ne!(address_of_mark(), first);
        release.close();
    });
}

#[test]
fn an_iterator_keeps_its_thread_although_a_clone_parks() {
    run_serial(|| {
        let (release, census) = (Chan::new(0), Census::default());
        let migrate = || check_thread_local_and_migrate(&release);
        let map = Map::from_iter([(0, Hooked(census.token(0), &migrate))]);
        let before = address_of_mark();
        let pair = map.iter().next();
        assert_eq!((pair.is_some(), address_of_mark()), (true, before));
        release.close();
    });
}
