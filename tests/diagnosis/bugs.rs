//! Kinds of lock bug that are known from large Go programs. Each is named in a live dump, and
//! fails a bubble however that would otherwise have gone on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use gopark::DeadlockKind::{self, *};
use gopark::sync::{Cond, Mutex, Once, OnceValue, RawMutex, RawRwMutex, RwMutex, WaitGroup};
use gopark::{Chan, Runtime, go, synctest, time, yield_now};
use gopark_testkit::{panic_message, run_with, watchdog};

use crate::{SECOND, assert_mentions, dump_when, forever, start_ticker, tracked};

/// Returns once `count` goroutines have called it. It gives nothing away.
fn barrier(count: isize) -> impl Fn() + Copy {
    let group = forever(WaitGroup::new());
    group.add(count);
    move || {
        group.done();
        group.wait();
    }
}

fn failure(test: impl FnOnce() + Send + 'static) -> String {
    panic_message(|| watchdog(|| synctest::run(test)))
}

/// `plant` starts goroutines that get stuck, and returns.
fn check_in_bubbles(plant: fn(), words: &[&str]) {
    let returned = failure(plant);
    assert!(returned.starts_with("synctest: deadlock!"), "{returned}");
    let asleep = failure(move || {
        plant();
        Chan::new(0).send(());
    });
    assert_mentions(&asleep, &["all goroutines are asleep"]);
    for report in [returned, asleep] {
        assert_mentions(&report, words);
        assert!(!report.contains("goroutine leak"), "{report}");
    }
}

fn failure_beside_a_ticker(plant: fn()) -> String {
    failure(move || {
        start_ticker(SECOND);
        plant();
        Chan::new(0).send(());
    })
}

fn check_live(plant: fn(), kind: DeadlockKind, size: usize, is_certain: bool, words: &[&str]) {
    start_ticker(Duration::from_millis(5));
    plant();
    let dump = dump_when(|dump| !dump.deadlocks().is_empty());
    let [found] = &dump.deadlocks()[..] else {
        panic!("{dump}")
    };
    let told = (found.kind, found.goroutines.len(), found.is_certain);
    assert_eq!(told, (kind, size, is_certain), "{found}");
    assert_eq!(found.to_string().starts_with("possible"), !is_certain);
    assert_mentions(&found.to_string(), words);
    assert_mentions(&found.to_string(), &[file!()]);
    assert_mentions(&dump.to_string(), &[&found.to_string()]);
}

fn check_certain(kind: DeadlockKind, size: usize, words: &'static [&str], plant: fn()) {
    tracked(move || check_live(plant, kind, size, true, words));
    check_beside_a_ticker(plant, words);
}

/// The guard could have left through std, as its site has never been seen to keep one.
fn check_own_guard(words: &'static [&str], plant: fn()) {
    tracked(move || check_live(plant, SelfDeadlock, 1, false, words));
    check_beside_a_ticker(plant, words);
}

fn check_beside_a_ticker(plant: fn(), words: &[&str]) {
    check_in_bubbles(plant, words);
    let report = failure_beside_a_ticker(plant);
    assert!(report.starts_with("synctest: deadlock!"), "{report}");
    assert_mentions(&report, words);
}

fn check_possible(kind: DeadlockKind, size: usize, words: &'static [&str], plant: fn()) {
    let builder = Runtime::builder().procs(2).track_locks(true);
    run_with(builder, move || check_live(plant, kind, size, false, words));
    check_in_bubbles(plant, words);
}

#[test]
fn a_locked_method_calls_another() {
    struct Cache(Mutex<Vec<u8>>);
    impl Cache {
        fn len(&self) -> usize {
            self.0.lock().len()
        }
        fn add(&self) {
            let mut entries = self.0.lock();
            entries.push(self.len() as u8);
        }
    }
    let words = &["holds itself", "Mutex<alloc::vec::Vec<u8>>"];
    check_own_guard(words, || {
        go!(|| Cache(Mutex::default()).add());
    });
}

fn ring(size: usize) {
    let locks = Arc::new(Vec::from_iter((0..size).map(Mutex::new)));
    let meet = barrier(size as isize);
    for seat in 0..size {
        go!([locks] move || {
            let _own = locks[seat].lock();
            meet();
            drop(locks[(seat + 1) % size].lock());
        });
    }
}

#[test]
fn two_locks_in_opposite_orders() {
    check_certain(Cycle, 2, &["a cycle", "Mutex<usize>"], || ring(2));
}

#[test]
fn three_locks_in_a_ring() {
    check_certain(Cycle, 3, &["a cycle", "which took it at"], || ring(3));
}

#[test]
fn a_second_read_lock_behind_a_writer() {
    let words = &["recursive read", "held for reading by", "reserved for"];
    check_certain(RecursiveRead, 2, words, || {
        let (config, meet) = (forever(RwMutex::new(0)), barrier(2));
        go!(move || {
            let outer = config.read();
            meet();
            while config.try_read().is_some() {
                yield_now();
            }
            *outer + *config.read()
        });
        go!(move || {
            meet();
            *config.write() += 1;
        });
    });
}

#[test]
fn a_read_lock_is_upgraded() {
    check_own_guard(&["held for reading by"], || {
        go!(|| {
            let members = RwMutex::new(0);
            let count = members.read();
            *members.write() = *count + 1;
        });
    });
}

#[test]
fn a_writer_calls_a_getter() {
    check_own_guard(&["to read RwMutex<i32>"], || {
        go!(|| {
            let status = RwMutex::new(0);
            let mut writing = status.write();
            *writing = *status.read();
        });
    });
}

#[test]
fn a_read_lock_and_a_mutex_in_opposite_orders() {
    check_certain(Cycle, 2, &["RwMutex<u8>", "Mutex<u16>"], || {
        let (store, index) = forever((RwMutex::new(0_u8), Mutex::new(0_u16)));
        let meet = barrier(2);
        go!(move || (store.read(), meet(), index.lock()).1);
        go!(move || (index.lock(), meet(), store.write()).1);
    });
}

#[test]
fn a_once_is_entered_again() {
    check_certain(SelfDeadlock, 1, &["for Once", "being run by"], || {
        let once = forever(Once::new());
        go!(|| once.call_once(|| once.call_once(|| ())));
    });
}

#[test]
fn a_lazy_value_needs_a_lock_whose_holder_needs_the_value() {
    check_certain(Cycle, 2, &["for Once", "Mutex<u8>"], || {
        let (registry, meet) = (forever(Mutex::new(0_u8)), barrier(2));
        let client = forever(OnceValue::new(move || (meet(), *registry.lock()).1));
        go!(move || *client.get());
        go!(move || (registry.lock(), meet(), client.get()).1);
    });
}

#[test]
fn a_cond_waiter_cannot_get_its_lock_back() {
    check_certain(Cycle, 2, &["Mutex<u8>", "Mutex<bool>"], || {
        let (outer, inner, cond) = forever((Mutex::new(0_u8), Mutex::new(false), Cond::new()));
        let meet = barrier(2);
        go!(move || {
            let (_outer, mut ready) = (outer.lock(), inner.lock());
            meet();
            cond.wait(&mut ready);
        });
        go!(move || {
            meet();
            let _inner = inner.lock();
            cond.signal();
            drop(outer.lock());
        });
    });
}

fn forget_a_guard() {
    let state = forever(Mutex::new(0));
    go!(|| std::mem::forget(state.lock())).join().unwrap();
    go!(|| *state.lock());
}

#[test]
fn a_guard_is_forgotten() {
    check_possible(HolderEnded, 1, &["and has ended"], forget_a_guard);
}

#[test]
fn an_early_return_skips_the_unlock() {
    check_possible(HolderEnded, 1, &["RawMutex", "and has ended"], || {
        let lock = forever(RawMutex::new());
        let handle = move |is_valid: bool| {
            lock.lock();
            if is_valid {
                lock.unlock();
            }
        };
        for is_valid in [true, false] {
            go!(move || handle(is_valid)).join().unwrap();
        }
        go!(move || handle(true));
    });
}

#[test]
fn a_continue_skips_the_read_unlock() {
    check_possible(SelfDeadlock, 1, &["RawRwMutex", "for reading"], || {
        go!(|| {
            let lock = RawRwMutex::new();
            for is_stale in [false, true] {
                lock.read_lock();
                if !is_stale {
                    lock.read_unlock();
                }
            }
            lock.lock();
        });
    });
}

fn cross_raw_locks() {
    let (locks, meet) = (forever([RawMutex::new(), RawMutex::new()]), barrier(2));
    for [first, second] in [[0, 1], [1, 0]] {
        go!(move || (locks[first].lock(), meet(), locks[second].lock()));
    }
}

#[test]
fn two_raw_locks_in_opposite_orders() {
    check_possible(Cycle, 2, &["RawMutex"], cross_raw_locks);
}

#[test]
fn a_possible_deadlock_does_not_keep_a_bubble_ticking_for_ever() {
    let report = failure_beside_a_ticker(cross_raw_locks);
    assert!(
        report.starts_with("synctest: possible deadlock"),
        "{report}"
    );
    assert_mentions(&report, &["a cycle", "yet to unlock a raw lock"]);
}

#[test]
fn a_lock_is_held_across_a_send_to_one_that_wants_it() {
    let words = &["whose holder is blocked", "blocked in chan send at"];
    check_in_bubbles(
        || {
            let (state, events) = (forever(Mutex::new(0)), Chan::new(0));
            let meet = barrier(2);
            go!([events] move || (state.lock(), meet(), events.send(())).1);
            go!(move || (meet(), drop(state.lock()), events.recv()));
        },
        words,
    );
}

#[test]
fn a_cycle_fails_explore_before_the_next_tick() {
    static TICKS: AtomicUsize = AtomicUsize::new(0);
    let test = || {
        ring(2);
        loop {
            time::sleep(SECOND);
            TICKS.fetch_add(1, Relaxed);
        }
    };
    let report = panic_message(|| watchdog(move || synctest::explore(100, test)));
    assert_mentions(&report, &["a cycle", "GOPARK_SEED=0"]);
    assert_eq!(TICKS.load(Relaxed), 0);
}

#[test]
fn a_cycle_fails_a_bubble_whose_clock_a_spinner_keeps_still() {
    let report = failure(|| {
        ring(2);
        loop {
            yield_now();
        }
    });
    assert_mentions(&report, &["a cycle"]);
}

#[test]
fn a_goroutine_that_is_spawned_under_a_lock_borrows_that_lock() {
    check_possible(Cycle, 2, &["Mutex<u8>", "RwMutex<u16>"], || {
        let (first, second) = forever((Mutex::new(0_u8), RwMutex::new(0_u16)));
        let (meet, label) = (barrier(2), String::from("child"));
        go!(move || {
            let _first = first.lock();
            go!(move || (second.write(), meet(), first.lock(), label).1);
            meet();
            drop(second.read());
        });
    });
}

#[test]
fn a_holder_that_forgot_its_guard_had_borrowed_the_lock_and_returns_a_value() {
    check_in_bubbles(
        || {
            let state = forever(Mutex::new(0));
            let forget = move || (std::mem::forget(state.lock()), String::new()).1;
            go!(forget).join().unwrap();
            go!(|| *state.lock());
        },
        &["whose holder has ended"],
    );
}

#[test]
fn a_holder_has_sent_and_unlocked_only_what_has_no_room_for_a_guard() {
    check_certain(Cycle, 2, &["Mutex<usize>"], || {
        let (locks, meet) = (forever([0_usize, 1].map(Mutex::new)), barrier(2));
        for seat in 0..2 {
            go!(move || {
                let _own = locks[seat].lock();
                Chan::new(1).send((String::from("locked"), Chan::<Option<u32>>::new(0)));
                Mutex::new(Vec::new()).lock().push("locked");
                meet();
                drop(locks[1 - seat].lock());
            });
        }
    });
}

#[test]
fn a_wait_for_ones_own_guard_is_certain_if_its_site_has_kept_others() {
    check_certain(SelfDeadlock, 1, &["holds itself"], || {
        go!(|| {
            let lock = Mutex::new(0);
            for is_rare in [false, true] {
                let _held = lock.lock();
                drop(is_rare.then(|| lock.lock()));
            }
        });
    });
}

#[test]
fn a_bubble_with_a_long_queue_for_a_lock_ends() {
    watchdog(|| {
        synctest::run(|| {
            let lock = forever(Mutex::new(()));
            let step = |_| (Mutex::new(()).lock(), lock.lock(), time::sleep(SECOND)).2;
            let work = move || (0..5).for_each(step);
            let (start, workers) = (time::now(), Vec::from_iter((0..2_000).map(|_| go!(work))));
            workers.into_iter().for_each(|it| it.join().unwrap());
            assert_eq!(time::now() - start, 10_000 * SECOND);
        });
    });
}
