//! `lock_context`, `read_context` and `write_context`.

use std::fmt::Debug;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::{Mutex, RwMutex};
use gopark::{go, scope, synctest, time, yield_now};
use gopark_testkit::{on_procs, panic_message, run_serial, wait_parked, wait_until, watchdog};

use crate::{is_starving, together};

const SECOND: Duration = Duration::from_secs(1);

fn bubble(f: impl FnOnce() + Send + 'static) {
    watchdog(|| synctest::run(f));
}

fn within(timeout: Duration) -> Context {
    Context::background().with_timeout(timeout).0
}

#[track_caller]
fn assert_like_new<Lock: Debug + Default>(lock: &Lock) {
    assert_eq!(format!("{lock:?}"), format!("{:?}", Lock::default()));
}

#[test]
fn a_cancelled_context_gets_no_lock_even_if_it_is_free() {
    let (mutex, rw) = (Mutex::new(()), RwMutex::new(()));
    let (ctx, cancel) = Context::background().with_cancel();
    let errors = || {
        let (locked, read) = (mutex.lock_context(&ctx).err(), rw.read_context(&ctx).err());
        [locked, read, rw.write_context(&ctx).err()]
    };
    assert_eq!(errors(), [None; 3]);
    cancel.cancel();
    assert_eq!(errors(), [Some(Error::Canceled); 3]);
    assert_like_new(&mutex);
    assert_like_new(&rw);
}

#[test]
fn plain_threads_give_up_and_get_the_lock() {
    watchdog(|| {
        let (mutex, rw) = (Mutex::new(()), RwMutex::new(()));
        let guards = (mutex.lock(), rw.write());
        let soon = || within(Duration::from_millis(2));
        let errors = [
            mutex.lock_context(&soon()).err(),
            rw.read_context(&soon()).err(),
            rw.write_context(&soon()).err(),
        ];
        assert_eq!(errors, [Some(Error::DeadlineExceeded); 3]);
        thread::scope(|threads| {
            threads.spawn(|| drop(mutex.lock_context(&within(3600 * SECOND)).unwrap()));
            threads.spawn(|| drop(rw.read_context(&Context::background()).unwrap()));
            wait_until(|| format!("{mutex:?}").contains("waiters: 1"));
            wait_until(|| format!("{rw:?}").contains("readers: 1"));
            drop(guards);
        });
        assert_like_new(&mutex);
        assert_like_new(&rw);
    });
}

#[test]
fn a_starving_mutex_keeps_its_order_and_skips_whoever_has_left() {
    bubble(|| {
        let (mutex, patient) = (&Mutex::new(String::new()), &within(60 * SECOND));
        let (hasty, cancel) = &Context::background().with_cancel();
        scope(|s| {
            let guard = mutex.lock();
            for (name, ctx) in [('a', hasty), ('b', patient), ('c', hasty), ('d', patient)] {
                s.spawn(move || mutex.lock_context(ctx).map(|mut order| order.push(name)));
                synctest::wait();
            }
            time::sleep(SECOND);
            drop(guard);
            let guard = mutex.lock();
            synctest::wait();
            assert!(is_starving(mutex));
            // The handoff reaches `a` before it has run.
            cancel.cancel();
            drop(guard);
            assert_eq!(*mutex.lock(), "bd");
        });
        mutex.lock().clear();
        assert_like_new(mutex);
    });
}

#[test]
fn the_last_waiter_to_leave_ends_starvation_mode() {
    bubble(|| {
        let mutex = Mutex::new(());
        scope(|s| {
            let guard = mutex.lock();
            let waiter = s.spawn(|| mutex.lock_context(&within(2 * SECOND)).err());
            time::sleep(SECOND);
            drop(guard);
            let _guard = mutex.lock();
            synctest::wait();
            assert!(is_starving(&mutex));
            assert_eq!(waiter.join().unwrap(), Some(Error::DeadlineExceeded));
            assert!(!is_starving(&mutex));
        });
        assert_like_new(&mutex);
    });
}

#[test]
fn a_writer_holds_readers_back_until_it_leaves_and_they_go_before_the_next() {
    bubble(|| {
        let (rw, start) = (RwMutex::new(0), time::now());
        scope(|s| {
            let _first = rw.read();
            s.spawn(|| rw.write_context(&within(SECOND)).map(drop).unwrap_err());
            synctest::wait();
            s.spawn(|| *rw.write() = 1);
            let plain = s.spawn(|| (*rw.read(), time::since(start)));
            let seen = *rw.read_context(&within(2 * SECOND)).unwrap();
            assert_eq!((seen, time::since(start)), (0, SECOND));
            assert_eq!(plain.join().unwrap(), (0, SECOND));
            assert!(rw.try_read().is_none(), "the next writer waits");
        });
        assert_eq!(rw.into_inner(), 1);
    });
}

#[test]
fn a_reader_that_leaves_is_counted_by_no_writer() {
    bubble(|| {
        let rw = RwMutex::new(());
        scope(|s| {
            let _first = rw.read();
            s.spawn(|| {
                let _writing = rw.write();
                assert!(rw.read_context(&within(SECOND)).is_err());
                assert!(format!("{rw:?}").contains("readers: 0"));
            });
            synctest::wait();
            assert!(rw.read_context(&within(SECOND)).is_err());
            assert!(format!("{rw:?}").contains("readers: 1"));
        });
        assert_like_new(&rw);
    });
}

#[test]
fn a_deadline_from_another_bubble_is_refused_before_the_caller_is_counted() {
    let (ctx, rw) = (
        watchdog(|| synctest::run(|| within(SECOND))),
        RwMutex::new(()),
    );
    let guard = rw.write();
    let message = panic_message(|| drop(rw.read_context(&ctx)));
    assert!(message.contains("outside the synctest bubble"), "{message}");
    drop(guard);
    assert_like_new(&rw);
}

#[test]
fn waiters_of_a_dropped_runtime_are_passed_over_even_if_cancelled_later() {
    static MUTEX: Mutex<()> = Mutex::new(());
    static RW: RwMutex<()> = RwMutex::new(());
    let guards = (MUTEX.lock(), RW.read());
    let (ctx, cancel) = Context::background().with_cancel();
    run_serial(move || {
        go!([ctx] move || drop(MUTEX.lock_context(&ctx)));
        go!([ctx] move || drop(RW.write_context(&ctx)));
        wait_parked(2);
        go!([ctx] move || drop(RW.read_context(&ctx)));
        wait_parked(3);
    });
    cancel.cancel();
    drop(guards);
    assert_like_new(&MUTEX);
    assert_like_new(&RW);
}

/// Eight goroutines take both locks in every way, with timeouts about as long as the waits.
fn crowd(rounds: u32, hold: fn()) {
    let (mutex, rw) = (Mutex::new(0), RwMutex::new([0; 2]));
    let (locked, written) = (AtomicU32::new(0), AtomicU32::new(0));
    together(8, |id| {
        for round in 0..rounds {
            let ctx = match (id as u32 + round / 3) % 5 {
                0 => Context::background(),
                n => within(Duration::from_micros(3_u64.pow(n))),
            };
            match (id as u32 + round) % 3 {
                0 => drop(mutex.lock_context(&ctx).map(|mut count| {
                    *count = (*count + 1, hold()).0;
                    locked.fetch_add(1, Relaxed);
                })),
                1 => drop(rw.write_context(&ctx).map(|mut pair| {
                    pair[0] += 1;
                    hold();
                    pair[1] += 1;
                    written.fetch_add(1, Relaxed);
                })),
                _ => drop(rw.read_context(&ctx).map(|pair| {
                    assert_eq!((pair[0], hold()).0, pair[1]);
                })),
            }
        }
    });
    assert_eq!(std::mem::take(&mut *mutex.lock()), locked.into_inner());
    assert_eq!(std::mem::take(&mut *rw.write()), [written.into_inner(); 2]);
    assert_like_new(&mutex);
    assert_like_new(&rw);
}

#[test]
fn a_crowd_that_times_out_leaves_the_locks_like_new() {
    on_procs(|| crowd(400, yield_now));
    let racing = synctest::Builder::new().race_timers(true);
    let hold = || time::sleep(Duration::from_micros(9));
    watchdog(move || racing.explore(20, move || crowd(9, hold)));
}
