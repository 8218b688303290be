//! What a dump says of the lock that a goroutine waits for.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{mem, thread};

use gopark::goroutine::{self, Id};
use gopark::sync::{Cond, Mutex, RawMutex, RwMutex};
use gopark::{Chan, DeadlockKind, Dump, Handle, LockInfo, Runtime, go, scope, yield_now};
use gopark_testkit::{build, run_with, wait_until};

use crate::{assert_mentions, dump_when, dump_when_parked, find, forever, tracked};

/// The first dump in which each of these waits for a lock that has `holders` holders.
#[track_caller]
fn locks_of<const N: usize>(waiters: [Id; N], holders: usize) -> (Dump, [LockInfo; N]) {
    let lock = |dump: &Dump, id| find(dump, id)?.lock.clone();
    let is_held = |dump: &Dump, id| lock(dump, id).is_some_and(|it| it.holders.len() == holders);
    let dump = dump_when(|dump| waiters.iter().all(|&id| is_held(dump, id)));
    let locks = waiters.map(|id| lock(&dump, id).unwrap());
    (dump, locks)
}

#[test]
fn waiters_show_their_lock_its_holder_and_where_that_took_it() {
    struct Accounts;
    tracked(|| {
        let locks = forever([Mutex::new(Accounts), Mutex::new(Accounts)]);
        let (line, _held) = (line!(), (locks[0].lock(), locks[1].try_lock()));
        let waiters = [0, 0, 1].map(|index| go!(move || drop(locks[index].lock())).id());
        let (dump, [first, second, other]) = locks_of(waiters, 1);
        assert!(first.address == second.address && first.address != other.address);
        for lock in [&first, &other] {
            let holder = &lock.holders[0];
            assert_eq!(
                (holder.goroutine, holder.site.line()),
                (Some(goroutine::id()), line)
            );
            assert!(!holder.is_reader && !holder.has_ended);
            assert_mentions(&lock.type_name, &["Mutex<", "::Accounts>"]);
        }
        let wants = format!("wants {first}\n");
        let words = [
            "2 goroutines [sync.Mutex.Lock]",
            &wants,
            "held by goroutine 1 \"main\"",
        ];
        assert_mentions(&dump.to_string(), &words);
        assert!(
            dump.deadlocks().is_empty() && dump.leaks().is_empty(),
            "{dump}"
        );
    });
}

#[test]
fn a_writer_shows_the_readers_that_are_left_and_a_reader_shows_the_writer() {
    tracked(|| {
        let (lock, gate) = (forever(RwMutex::new(0)), Chan::<()>::new(0));
        let readers = [(); 3].map(|()| go!([gate] move || (lock.read(), gate.recv()).1).id());
        dump_when_parked(&readers);
        drop(lock.read());
        let writer = go!(|| drop(lock.write())).id();
        locks_of([writer], 4);
        let late = go!(|| drop(lock.read())).id();
        let (dump, [wanted]) = locks_of([late], 4);
        let holders = |is_pending| {
            let such = wanted
                .holders
                .iter()
                .filter(move |it| it.is_pending == is_pending);
            let mut ids = Vec::from_iter(such.map(|it| (it.goroutine.unwrap(), it.is_reader)));
            ids.sort();
            ids
        };
        let mut readers = readers.map(|id| (id, true));
        readers.sort();
        assert_eq!(
            (holders(false), holders(true)),
            (readers.into(), vec![(writer, false)])
        );
        assert!(dump.deadlocks().is_empty(), "{dump}");
        gate.close();
    });
}

#[test]
fn a_lock_that_a_cond_took_back_is_held_from_that_call() {
    tracked(|| {
        let (lock, cond) = forever((Mutex::new(()), Cond::new()));
        let mut guard = lock.lock();
        go!(|| (drop(lock.lock()), cond.signal()));
        let (line, ()) = (line!(), cond.wait(&mut guard));
        let (_, [wanted]) = locks_of([go!(|| drop(lock.lock())).id()], 1);
        assert_eq!(
            (wanted.holders[0].site.line(), &*wanted.type_name),
            (line, "Mutex<()>")
        );
    });
}

#[test]
fn a_plain_thread_can_hold_a_lock_and_close_a_cycle() {
    tracked(|| {
        let (ours, theirs) = forever((Mutex::new(()), Mutex::new(())));
        let (held, go_on) = (Chan::new(0), Chan::new(0));
        let body = {
            let (held, go_on) = (held.clone(), go_on.clone());
            move || (theirs.lock(), held.send(()), go_on.recv(), ours.lock()).1
        };
        thread::Builder::new()
            .name("legacy".into())
            .spawn(body)
            .unwrap();
        held.recv();
        let waiter = go!(|| drop((ours.lock(), theirs.lock()))).id();
        let (dump, [wanted]) = locks_of([waiter], 1);
        assert!(wanted.holders[0].goroutine.is_none() && dump.deadlocks().is_empty());
        go_on.send(());
        let found = dump_when(|dump| !dump.deadlocks().is_empty())
            .deadlocks()
            .remove(0);
        assert_eq!(
            (found.kind, found.goroutines.len()),
            (DeadlockKind::Cycle, 1)
        );
        assert_mentions(
            &found.to_string(),
            &["\"legacy\" waits at", "held by thread "],
        );
    });
}

#[test]
fn a_holder_may_be_of_a_runtime_that_does_not_track_or_is_gone() {
    tracked(|| {
        let other = build(Runtime::builder().procs(1).track_locks(false));
        let (lock, held) = (forever(Mutex::new(())), Chan::new(0));
        let sender = held.sender();
        let hold = move || (lock.lock(), sender.send(()), Chan::new(0).send(())).1;
        let holder = other.handle().spawn(hold).id();
        held.recv();
        let (dump, [wanted]) = locks_of([go!(|| drop(lock.lock())).id()], 1);
        assert_eq!(wanted.holders[0].goroutine, Some(holder));
        assert_mentions(&dump.to_string(), &["of another runtime"]);
        assert!(dump.deadlocks().is_empty(), "{dump}");
        drop(other);
        let dump = dump_when(|dump| !dump.deadlocks().is_empty());
        assert_mentions(&dump.to_string(), &["before its runtime was dropped"]);
    });
}

#[test]
fn a_new_lock_inherits_no_holder_from_its_address() {
    tracked(|| {
        let mut lock = RwMutex::new(0);
        scope(|s| _ = s.spawn(|| mem::forget(lock.read())));
        lock = RwMutex::new(1);
        scope(|s| {
            let reading = lock.read();
            let (dump, [wanted]) = locks_of([s.spawn(|| drop(lock.write())).id()], 2);
            assert_eq!(wanted.holders[0].goroutine, Some(goroutine::id()));
            assert!(dump.deadlocks().is_empty(), "{dump}");
            drop(reading);
        });
    });
}

#[test]
fn a_hold_from_an_earlier_time_of_tracking_is_forgotten() {
    gopark_testkit::isolated(|| {
        static LOCK: RawMutex = RawMutex::new();
        let builder = || Runtime::builder().track_locks(true);
        run_with(builder(), || LOCK.lock());
        LOCK.unlock();
        LOCK.lock();
        run_with(builder(), || locks_of([go!(|| LOCK.lock()).id()], 0));
    });
}

#[test]
fn without_tracking_a_dump_names_no_lock() {
    run_with(Runtime::builder().track_locks(false), || {
        let lock = forever(Mutex::new(()));
        let stuck = go!(|| drop((lock.lock(), lock.lock()))).id();
        let dump = dump_when_parked(&[stuck]);
        assert!(find(&dump, stuck).unwrap().lock.is_none() && dump.deadlocks().is_empty());
    });
}

#[test]
fn busy_locks_never_look_deadlocked() {
    tracked(|| {
        let (locks, table) = forever(([(); 3].map(Mutex::new), RwMutex::new(())));
        let stop = forever(AtomicBool::new(false));
        let work = move |mut rng: fastrand::Rng| {
            while !stop.load(Relaxed) {
                // One at a time, so that any order is right, and stale views would form cycles.
                let [one, other] = [(); 2].map(|()| &locks[rng.usize(..3)]);
                drop((one.lock(), yield_now()));
                drop((other.lock(), yield_now()));
                drop((table.read(), yield_now(), one.lock()));
                drop((table.write(), yield_now()));
            }
        };
        let workers =
            [1, 2, 3, 4, 5, 6].map(|seed| go!(move || work(fastrand::Rng::with_seed(seed))));
        let mut waits = 0;
        wait_until(|| {
            let dump = Handle::current().dump_without_backtraces();
            assert!(
                dump.deadlocks().is_empty() && dump.leaks().is_empty(),
                "{dump}"
            );
            waits += dump
                .goroutines
                .iter()
                .filter(|it| it.lock.is_some())
                .count();
            waits >= 100
        });
        stop.store(true, Relaxed);
        workers
            .into_iter()
            .for_each(|worker| worker.join().unwrap());
    });
}

#[test]
fn a_holder_that_unlocks_and_ends_during_a_dump_is_no_deadlock() {
    run_with(Runtime::builder().procs(2).track_locks(true), || {
        let (lock, stop) = forever((Mutex::new(()), AtomicBool::new(false)));
        // The dump takes a while over such a name, after it has found the holder.
        let name = "\n".repeat(2_000);
        let load = go!(move || while !stop.load(Relaxed) {
            let holder = || goroutine::Builder::new().name(name.clone());
            let hold = || drop((lock.lock(), yield_now()));
            for holder in [(); 32].map(|()| holder().spawn(hold)) {
                holder.join().unwrap();
            }
        });
        let mut with_waits = 0;
        while with_waits < 100 {
            let dump = Handle::current().dump_without_backtraces();
            assert_eq!(dump.deadlocks().first().map(|it| it.kind), None);
            with_waits += usize::from(dump.goroutines.iter().any(|it| it.lock.is_some()));
        }
        stop.store(true, Relaxed);
        load.join().unwrap();
    });
}
