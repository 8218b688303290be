//! Locks that one goroutine takes and another releases are no deadlock.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use gopark::context::Context;
use gopark::sync::{Mutex, MutexGuard, RawMutex, RawRwMutex, RwMutex};
use gopark::{Chan, Handle, JoinHandle, Runtime, go, scope, select, synctest, time};
use gopark_testkit::{run_with, watchdog};

use crate::{SECOND, dump_when, find, forever, start_ticker, tracked};

/// It has a guard in it, which its type's name does not tell.
struct Job {
    _guard: MutexGuard<'static, u8>,
}

/// Starts a goroutine that waits for a lock, which someone releases once `pause` has returned.
type Program = fn(pause: Pause) -> JoinHandle<()>;
type Pause = Arc<dyn Fn() + Send + Sync>;

fn lock() -> &'static Mutex<u8> {
    forever(Mutex::new(0))
}

/// Returns a channel whose first value is dropped after the pause.
fn keeper<T: Send + 'static>(pause: Pause) -> Chan<T> {
    let chan = Chan::new(1);
    go!([chan] move || drop((chan.recv(), pause())));
    chan
}

const PROGRAMS: &[Program] = &[
    |pause| {
        let (lock, keeper) = (lock(), keeper(pause));
        go!(move || (keeper.send(lock.lock()), drop(lock.lock())).1)
    },
    |pause| {
        let (lock, keeper) = (lock(), keeper(pause));
        go!(move || {
            let job = Job {
                _guard: lock.lock(),
            };
            assert!(keeper.try_send(job).is_ok());
            drop(lock.lock());
        })
    },
    |pause| {
        let (lock, keeper) = (lock(), keeper::<Box<dyn Any + Send>>(pause));
        go!(move || {
            select! { send(keeper, Box::new(lock.lock()) as Box<dyn Any + Send>) => {} }
            drop(lock.lock());
        })
    },
    |pause| {
        go!(move || {
            let lock = lock();
            let guard = lock.lock();
            go!(move || (pause(), drop(guard)));
            drop(lock.lock());
        })
    },
    |pause| {
        let lock = lock();
        let guard = go!(|| lock.lock()).join().unwrap();
        go!(move || (pause(), drop(guard)));
        go!(|| drop(lock.lock()))
    },
    |pause| {
        let lock = lock();
        let jobs = go!(|| vec![Job {
            _guard: lock.lock()
        }])
        .join()
        .unwrap();
        go!(move || (pause(), drop(jobs)));
        go!(|| drop(lock.lock()))
    },
    |pause| {
        let (lock, shelf) = (lock(), forever(Mutex::new(Vec::new())));
        go!(|| shelf.lock().push(lock.lock())).join().unwrap();
        go!(move || (pause(), shelf.lock().clear()));
        go!(|| drop(lock.lock()))
    },
    |pause| {
        let (lock, keeper) = (forever(RwMutex::new(0)), keeper(pause));
        go!(move || (keeper.send(lock.read()), drop(lock.write())).1)
    },
    |pause| {
        let baton = forever(RawMutex::new());
        go!(move || {
            baton.lock();
            go!(move || (pause(), baton.unlock()));
            baton.lock();
        })
    },
    |pause| {
        let latch = forever(RawMutex::new());
        go!(|| latch.lock()).join().unwrap();
        go!(move || (pause(), latch.unlock()));
        go!(|| latch.lock())
    },
    |pause| {
        let (lock, taken) = (forever(RawRwMutex::new()), Chan::new(0));
        go!([taken] move || (taken.recv(), pause(), lock.read_unlock()));
        go!(move || (lock.read_lock(), taken.send(()), lock.lock()).2)
    },
    // A scoped goroutine takes the guard out of its parent's variable.
    |pause| {
        go!(move || {
            let lock = lock();
            let mut slot = Some(lock.lock());
            scope(|s| {
                s.spawn(|| (pause(), drop(slot.take())));
                drop(lock.lock());
            });
        })
    },
    // Or leaves one there.
    |pause| {
        let (lock, mut slot) = (lock(), None);
        scope(|s| _ = s.spawn(|| slot = Some(lock.lock())));
        go!(move || (pause(), drop(slot)));
        go!(|| drop(lock.lock()))
    },
    // It would be a cycle, if the first guard were still with its taker.
    |pause| {
        let (first, second, keeper) = (lock(), lock(), keeper(pause));
        let (sent, held) = (Chan::new(0), Chan::new(0));
        go!([sent, held] move || (sent.recv(), second.lock(), held.send(()), first.lock()).0);
        go!(move || {
            keeper.send(first.lock());
            sent.send(());
            held.recv();
            drop(second.lock());
        })
    },
];

#[test]
fn no_dump_calls_a_handover_a_deadlock_or_a_leak() {
    tracked(|| {
        for program in PROGRAMS {
            let (context, cancel) = Context::background().with_cancel();
            let waiter = program(Arc::new(move || _ = context.done().recv()));
            let waits = |dump: &_| find(dump, waiter.id()).is_some_and(|it| it.lock.is_some());
            dump_when(waits);
            for _ in 0..5 {
                let dump = Handle::current().dump_without_backtraces();
                assert!(
                    dump.deadlocks().is_empty() && dump.leaks().is_empty(),
                    "{dump}"
                );
                time::sleep(Duration::from_micros(200));
            }
            cancel.cancel();
            waiter.join().unwrap();
        }
    });
}

#[test]
fn a_bubble_passes_while_the_new_holder_sleeps() {
    for program in PROGRAMS {
        watchdog(move || {
            synctest::explore(10, move || {
                program(Arc::new(|| time::sleep(3600 * SECOND)))
                    .join()
                    .unwrap();
            });
        });
    }
}

#[test]
fn a_bubble_passes_while_the_new_holder_counts_ticks() {
    let count = || (0..1_500).for_each(|_| time::sleep(SECOND));
    for program in PROGRAMS {
        watchdog(move || synctest::run(move || program(Arc::new(count)).join().unwrap()));
    }
}

#[test]
fn a_bubble_passes_when_a_guard_leaves_through_a_channel_of_stds() {
    watchdog(|| {
        synctest::run(|| {
            let (lock, (sender, receiver)) = (lock(), std::sync::mpsc::channel());
            go!(move || (time::sleep(SECOND), drop(receiver.recv())));
            sender.send(lock.lock()).unwrap();
            drop(lock.lock());
        });
    });
}

#[test]
fn a_site_that_has_handed_a_lock_over_is_never_suspected_again() {
    tracked(|| {
        start_ticker(SECOND);
        let (lock, (sender, receiver)) = (lock(), std::sync::mpsc::channel());
        let give = move || sender.send(lock.lock()).unwrap();
        go!([give] move || give()).join().unwrap();
        drop(receiver.recv());
        let waiter = go!(move || (give(), drop(lock.lock())));
        let dump = dump_when(|dump| find(dump, waiter.id()).is_some_and(|it| it.lock.is_some()));
        assert!(dump.deadlocks().is_empty(), "{dump}");
        assert!(dump.to_string().contains("perhaps handed on"), "{dump}");
        drop(receiver.recv());
        waiter.join().unwrap();
    });
}

#[test]
fn a_bubble_passes_when_the_holder_of_such_a_guard_sleeps_beside_a_ticker() {
    watchdog(|| {
        synctest::run(|| {
            let (lock, (sender, receiver)) = (lock(), std::sync::mpsc::channel());
            let keeper = go!(move || (time::sleep(3600 * SECOND), drop(receiver.recv())));
            let ticker = go!(move || while !keeper.is_finished() {
                time::sleep(SECOND);
            });
            sender.send(lock.lock()).unwrap();
            drop(lock.lock());
            ticker.join().unwrap();
        });
    });
}

#[test]
fn a_bubble_passes_when_a_raw_lock_is_released_on_a_distant_timer_beside_a_ticker() {
    static BATON: gopark::sync::RawMutex = gopark::sync::RawMutex::new();
    watchdog(|| {
        synctest::run(|| {
            let keeper = go!(|| (time::after(140_000 * SECOND).recv(), BATON.unlock()));
            let ticker = go!(move || while !keeper.is_finished() {
                time::sleep(SECOND);
            });
            BATON.lock();
            BATON.lock();
            ticker.join().unwrap();
        });
    });
}

#[test]
fn a_guard_that_a_thread_of_stds_has_is_no_certain_deadlock() {
    run_with(Runtime::builder().track_locks(true), || {
        let (lock, (go_on, gate)) = (lock(), std::sync::mpsc::channel::<()>());
        let waiter = go!(move || {
            let guard = lock.lock();
            std::thread::spawn(move || (gate.recv(), drop(guard)));
            drop(lock.lock());
        });
        let dump = dump_when(|dump| find(dump, waiter.id()).is_some_and(|it| it.lock.is_some()));
        assert!(!dump.deadlocks().iter().any(|it| it.is_certain), "{dump}");
        drop(go_on);
        waiter.join().unwrap();
    });
}
