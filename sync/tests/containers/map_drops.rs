//! When a `Map` drops what is replaced or deleted, and who drops it.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{iter, thread};

use gopark_runtime::{Chan, scope, synctest, yield_now};
use gopark_sync::{Map, Mutex};
use gopark_testkit::{
    in_child_with, isolated, on_procs, resident_bytes, run, runtime, wait_parked, wait_parked_in,
    watchdog,
};

use crate::{Census, OnDrop, Token, in_parallel};

/// Runs `f` on a plain thread, in runtimes and under `synctest`.
fn everywhere(f: fn()) {
    watchdog(f);
    on_procs(f);
    watchdog(move || synctest::explore(5, f));
}

/// Moves every key from the dirty tables to the snapshots.
fn settle<K, V>(map: &Map<K, V>) {
    map.range(|_, _| true);
}

/// A value whose `Clone` waits until its gate is closed.
struct Gated<T>(T, Chan<()>);

impl<T: Clone> Clone for Gated<T> {
    fn clone(&self) -> Self {
        self.1.recv();
        Gated(self.0.clone(), self.1.clone())
    }
}

#[test]
fn deleting_a_socket_closes_it() {
    everywhere(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut peer, _) = listener.accept().unwrap();
        let map = Map::from_iter([(1, Arc::new(socket))]);
        (0..100).for_each(|_| assert!(map.load(&1).is_some()));
        map.delete(&1);
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn overwriting_a_key_keeps_one_large_value() {
    everywhere(|| {
        let (census, map) = (Census::default(), Map::new());
        for n in 0..200 {
            map.store(0, (census.token(n), Vec::<u8>::with_capacity(2 << 20)));
            assert!(map.contains_key(&0));
            assert_eq!(census.alive(), 1);
        }
    });
}

#[test]
fn every_write_drops_the_key_and_value_that_it_removes() {
    everywhere(|| {
        for settled in [false, true] {
            let (keys, values, map) = (Census::default(), Census::default(), Map::new());
            for n in 0..300 {
                let (key, value) = (|| keys.token(n % 50), || values.token(n));
                map.store(key(), value());
                if settled {
                    settle(&map);
                }
                let (call, others) = (n % 7, keys.alive() - 1);
                match call {
                    0 => map.store(key(), value()),
                    1 => assert!(map.swap(key(), value()).is_some()),
                    2 => assert!(map.compare_and_swap(&key(), &value(), value())),
                    3 => assert!(map.load_or_store(key(), value()).1),
                    4 => map.delete(&key()),
                    5 => assert!(map.load_and_delete(&key()).is_some()),
                    _ => assert!(map.compare_and_delete(&key(), &value())),
                }
                let left = others + usize::from(call < 4);
                assert_eq!((keys.alive(), values.alive()), (left, left), "step {n}");
            }
            map.clear();
            assert_eq!((keys.alive(), values.alive()), (0, 0));
            map.store(keys.token(0), values.token(0));
            drop(map);
            assert_eq!((keys.alive(), values.alive()), (0, 0));
        }
    });
}

const WORKERS: u32 = 4;

/// Has readers and writers meet on a few keys, and checks that a call holds one value at most.
fn mix_reads_and_writes(calls: u32, run_workers: fn(&(dyn Fn(u32) + Sync))) {
    const KEYS: u32 = 3;
    struct Slow(Token);
    impl Clone for Slow {
        fn clone(&self) -> Self {
            yield_now();
            Slow(self.0.clone())
        }
    }
    let (keys, values, map) = (Census::default(), Census::default(), Map::new());
    let work = |worker| {
        for n in 0..calls {
            let key = keys.token(n % KEYS);
            match (n + worker) % 5 {
                0 | 1 => map.store(key, Slow(values.token(n % KEYS))),
                2 => map.delete(&key),
                _ => assert!(map.load(&key).is_none_or(|value| value.0 == key)),
            }
            // Each may have a value and its clone.
            assert!(values.alive() <= (KEYS + 2 * WORKERS) as usize);
        }
    };
    run_workers(&work);
    let alive = (keys.alive(), values.alive());
    let left = map.iter().count();
    assert_eq!(alive, (left, left));
}

#[test]
fn garbage_is_a_value_for_each_reader_and_none_once_the_map_is_idle() {
    fn goroutines(work: &(dyn Fn(u32) + Sync)) {
        in_parallel(WORKERS, work);
    }
    fn threads(work: &(dyn Fn(u32) + Sync)) {
        thread::scope(|s| (0..WORKERS).for_each(|n| drop(s.spawn(move || work(n)))));
    }
    on_procs(|| mix_reads_and_writes(2000, goroutines));
    watchdog(|| mix_reads_and_writes(2000, threads));
    watchdog(|| synctest::explore(50, || mix_reads_and_writes(30, goroutines)));
}

#[test]
fn the_last_reader_drops_a_value_that_another_runtime_deleted() {
    watchdog(|| {
        let (values, gate) = (Census::default(), Chan::new(0));
        let map = Arc::new(Map::from_iter([(0, Gated(values.token(0), gate.clone()))]));
        let (readers, for_reader, for_writer) = (runtime(1), map.clone(), map.clone());
        let reader = (readers.handle()).spawn(move || for_reader.load(&0).is_some());
        wait_parked_in(&readers.handle(), 1);
        run(2, move || for_writer.delete(&0));
        assert_eq!(values.alive(), 1);
        gate.close();
        assert!(reader.join().unwrap());
        assert_eq!((values.alive(), map.contains_key(&0)), (0, false));
    });
}

#[test]
fn a_seed_fixes_who_drops_each_value_and_when() {
    fn history() -> Vec<(u32, u32)> {
        let (log, map) = (Arc::new(std::sync::Mutex::new(Vec::new())), Map::new());
        in_parallel(3, |worker| {
            for n in 0..20 {
                let dropped = log.clone();
                let value = OnDrop::new(move || dropped.lock().unwrap().push((worker, n)));
                map.store(n % 2, value);
                map.range(|_, _| {
                    yield_now();
                    true
                });
                log.lock().unwrap().push((worker, 100));
            }
        });
        log.lock().unwrap().clone()
    }
    let outcomes = ["7", "7", "8"].map(|seed| {
        in_child_with(&[("GOPARK_SEED", seed)], || {
            println!("history: {:?}", synctest::run(history));
        })
    });
    let [first, again, other] = outcomes.map(|outcome| {
        outcome.assert_success();
        let (_, history) = outcome.stdout.split_once("history: ").unwrap();
        history.lines().next().unwrap().to_owned()
    });
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn memory_with_no_destructor_does_not_pile_up() {
    /// The first calls bring in the code and the stack.
    fn assert_flat(what: &str, calls: u32, call: impl Fn(u32)) {
        (0..calls / 100).for_each(&call);
        let before = resident_bytes();
        (calls / 100..calls).for_each(&call);
        let grown = resident_bytes().saturating_sub(before);
        assert!(grown < 2 << 20, "{what} took {grown} more bytes");
    }
    isolated(|| {
        let (large, small) = (Map::new(), Map::new());
        assert_flat("large values", 300, |_| large.store(0, [1u8; 1 << 16]));
        assert_flat("small values", 30_000, |_| small.store(0, [1u8; 200]));
        // Some keys stay, so that misses would never catch up with a table that kept the others.
        let map = Map::from_iter((0..4000).map(|key| (u32::MAX - key, 0)));
        assert_flat("short-lived keys", 80_000, |key| {
            map.store(key, 0);
            assert!(map.compare_and_delete(&key, &0));
        });
    });
}

#[test]
fn a_read_under_a_lock_drops_no_value_that_takes_the_lock() {
    on_procs(|| {
        let (lock, done) = (Arc::new(Mutex::new(())), AtomicBool::new(false));
        let value = || {
            let lock = lock.clone();
            Arc::new(OnDrop::new(move || drop(lock.lock())))
        };
        let map = Map::from_iter([(0, value()), (1, value())]);
        scope(|s| {
            s.spawn(|| {
                for n in 0..6000 {
                    map.store(0, value());
                    map.store(2 + n, value());
                    map.delete(&(1 + n));
                    if n % 1000 == 0 {
                        map.clear();
                    }
                }
                done.store(true, SeqCst);
            });
            while !done.load(SeqCst) {
                let guard = lock.lock();
                let loaded = (map.load(&0), map.contains_key(&0), map.contains_key(&-1));
                drop(guard);
                drop(loaded);
                yield_now();
            }
        });
    });
}

#[test]
fn a_parked_reader_is_left_nothing_that_others_remove() {
    run(1, || {
        let (keys, values, gate) = (Census::default(), Census::default(), Chan::new(0));
        let pair = |n| (keys.token(n), Gated(values.token(n), gate.clone()));
        let map = Map::from_iter((0..500).map(pair));
        settle(&map);
        scope(|s| {
            s.spawn(|| assert!(map.load(&Census::default().token(0)).is_some()));
            s.spawn(|| map.range(|_, _| gate.recv().is_some()));
            wait_parked(2);
            (0..100).for_each(|n| map.delete(&keys.token(n)));
            map.clear();
            // `range` has a key and a value, and `load` has a value that may be the same.
            assert_eq!(keys.alive(), 1);
            assert!(matches!(values.alive(), 1 | 2), "{}", values.alive());
            gate.close();
        });
        assert_eq!((keys.alive(), values.alive()), (0, 0));
    });
}

#[test]
fn a_value_with_no_destructor_outlasts_many_batches_while_it_is_read() {
    static MAP: Map<u32, Plain> = Map::new();
    struct Plain(u64);
    impl Clone for Plain {
        fn clone(&self) -> Self {
            (1..1000).for_each(|n| MAP.store(0, Plain(n)));
            Plain(std::hint::black_box(self).0)
        }
    }
    watchdog(|| {
        MAP.store(0, Plain(0));
        assert_eq!(MAP.load(&0).unwrap().0, 0);
    });
}

#[test]
fn an_iterator_that_is_kept_keeps_nothing_alive() {
    everywhere(|| {
        let census = Census::default();
        let map = Map::from_iter((0..500).map(|n| (census.token(n), census.token(n))));
        let mut pairs = map.iter();
        assert!(pairs.next().is_some());
        map.clear();
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn an_abandoned_reader_keeps_one_value() {
    watchdog(|| {
        let (values, gate) = (Census::default(), Chan::new(0));
        let value = || Gated(values.token(0), gate.clone());
        let (map, runtime) = (Arc::new(Map::from_iter([(0, value())])), runtime(1));
        let shared = map.clone();
        runtime.handle().spawn(move || drop(shared.load(&0)));
        wait_parked_in(&runtime.handle(), 1);
        drop(runtime);
        iter::repeat_with(value)
            .take(1000)
            .for_each(|value| map.store(0, value));
        assert_eq!(values.alive(), 2);
    });
}

/// From now on, `membarrier` fails with `EPERM` on this thread.
#[cfg(target_os = "linux")]
fn refuse_membarrier() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, 1, libc::SYS_membarrier as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the kernel copies the program, which is valid during the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        let mode = libc::SECCOMP_MODE_FILTER;
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &program), 0);
        assert_eq!(libc::syscall(libc::SYS_membarrier, 0, 0, 0), -1);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_filter_may_refuse_membarrier_while_a_map_is_in_use() {
    isolated(|| {
        let (census, tokens, numbers) = (Census::default(), Map::new(), Map::new());
        let overwrite = || {
            for n in 0..5000 {
                tokens.store(0, census.token(n));
                numbers.store(0, n);
                assert_eq!(numbers.load(&0), Some(n));
            }
        };
        overwrite();
        refuse_membarrier();
        overwrite();
        assert_eq!(census.alive(), 1);
    });
}
