use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use gopark::sema::{acquire, acquire_mutex, release, try_acquire};
use gopark::{Chan, go, scope, yield_now};
use gopark_testkit::{on_procs, panic_message, run, run_serial, runtime, wait_parked, watchdog};

#[test]
fn units_are_counted_without_waiting() {
    let word = AtomicU32::new(1);
    release(&word, false);
    release(&word, true);
    assert_eq!(word.load(Relaxed), 3);
    acquire(&word);
    acquire_mutex(&word, true);
    assert!(try_acquire(&word));
    assert!(!try_acquire(&word));
}

#[test]
fn a_lifo_waiter_goes_ahead_of_the_fifo_queue() {
    run_serial(|| {
        let (word, woken) = (&AtomicU32::new(0), &Chan::new(4));
        scope(|s| {
            for (parked, name) in ['a', 'b', 'c', 'd'].into_iter().enumerate() {
                s.spawn(move || {
                    acquire_mutex(word, name == 'd');
                    woken.send(name);
                });
                wait_parked(parked + 1);
            }
            for name in ['d', 'a', 'b', 'c'] {
                release(word, false);
                assert_eq!(woken.recv(), Some(name));
            }
        });
    });
}

#[test]
fn a_handoff_runs_the_waiter_first_and_shuts_newcomers_out() {
    run_serial(|| {
        let (word, ran) = (AtomicU32::new(0), AtomicBool::new(false));
        scope(|s| {
            s.spawn(|| {
                acquire(&word);
                ran.store(true, Relaxed);
            });
            wait_parked(1);
            let newcomer = s.spawn(|| (ran.load(Relaxed), try_acquire(&word)));
            release(&word, true);
            assert!(ran.load(Relaxed));
            assert_eq!(newcomer.join().unwrap(), (true, false));
        });
    });
}

#[test]
fn a_unit_that_is_handed_off_is_never_on_offer_to_another_thread() {
    run(2, || {
        let (word, stop) = (AtomicU32::new(0), AtomicBool::new(false));
        thread::scope(|threads| {
            let thief = threads.spawn(|| {
                let mut seen = 0;
                while !stop.load(Relaxed) {
                    seen |= word.load(Relaxed);
                }
                seen
            });
            for _ in 0..100 {
                scope(|s| {
                    s.spawn(|| acquire(&word));
                    wait_parked(1);
                    release(&word, true);
                });
            }
            stop.store(true, Relaxed);
            assert_eq!(thief.join().unwrap(), 0);
        });
    });
}

#[test]
fn without_handoff_a_newcomer_may_take_the_unit_and_the_waiter_waits_on() {
    run_serial(|| {
        let (word, ran) = (AtomicU32::new(0), AtomicBool::new(false));
        scope(|s| {
            s.spawn(|| {
                acquire(&word);
                ran.store(true, Relaxed);
            });
            wait_parked(1);
            release(&word, false);
            assert!(try_acquire(&word));
            wait_parked(1);
            assert!(!ran.load(Relaxed));
            release(&word, false);
        });
    });
}

#[test]
fn waiters_on_ten_thousand_words_of_one_root_each_get_their_own_release() {
    const WAITERS: usize = 10_000;
    const ROOTS: usize = 251;
    run(2, || {
        let words: Vec<_> = (0..WAITERS * ROOTS).map(|_| AtomicU32::new(0)).collect();
        let woken = &Chan::new(1);
        scope(|s| {
            for (id, word) in words.iter().step_by(ROOTS).enumerate() {
                s.spawn(move || {
                    acquire(word);
                    woken.send(id);
                });
            }
            wait_parked(WAITERS);
            for id in (0..WAITERS).map(|step| step * 7919 % WAITERS) {
                release(&words[id * ROOTS], false);
                assert_eq!(woken.recv(), Some(id));
            }
        });
    });
}

#[test]
fn goroutines_and_threads_never_hold_more_units_than_exist() {
    on_procs(|| {
        let (word, holders) = (AtomicU32::new(2), AtomicU32::new(0));
        let hammer = || {
            for round in 0..1_000 {
                acquire_mutex(&word, round % 3 == 0);
                assert!(holders.fetch_add(1, Relaxed) < 2);
                if round % 16 == 0 {
                    yield_now();
                }
                holders.fetch_sub(1, Relaxed);
                release(&word, round % 5 == 0);
            }
        };
        thread::scope(|threads| {
            threads.spawn(hammer);
            scope(|s| (0..8).for_each(|_| drop(s.spawn(hammer))));
        });
        assert_eq!(word.load(Relaxed), 2);
    });
}

#[test]
fn a_release_that_races_with_the_only_acquire_is_not_lost() {
    watchdog(|| {
        let (ping, pong) = (AtomicU32::new(0), AtomicU32::new(0));
        thread::scope(|threads| {
            threads.spawn(|| {
                for round in 0..5_000 {
                    acquire(&ping);
                    release(&pong, round % 4 == 0);
                }
            });
            for _ in 0..5_000 {
                release(&ping, false);
                acquire(&pong);
            }
        });
        assert_eq!((ping.into_inner(), pong.into_inner()), (0, 0));
    });
}

#[test]
fn waiters_of_a_dropped_runtime_swallow_no_release() {
    static WORDS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
    for (word, handoff) in WORDS.iter().zip([false, true]) {
        watchdog(move || {
            runtime(1).run(move || {
                go!(acquire(word));
                go!(acquire(word));
                wait_parked(2);
            });
        });
        run(1, move || {
            let live = go!(acquire(word));
            wait_parked(1);
            thread::spawn(move || release(word, handoff));
            live.join().unwrap();
        });
        assert_eq!(word.load(Relaxed), 0);
    }
}

#[test]
fn a_release_past_the_maximum_panics_and_loses_nothing() {
    let word = AtomicU32::new(u32::MAX);
    for handoff in [false, true] {
        let message = panic_message(|| release(&word, handoff));
        assert!(message.contains("no matching acquire"), "{message}");
        assert_eq!(word.load(Relaxed), u32::MAX);
    }
}
