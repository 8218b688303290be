//! Kinds of bug that are known from Go programs. Each passes in the usual order, is found within
//! 1,000 seeds, and passes them all once fixed. `--nocapture` shows each first failing seed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use gopark::context::Context;
use gopark::sync::{Cond, Map, Mutex, Once, RwMutex, WaitGroup};
use gopark::{Chan, go, scope, select, time};
use gopark_testkit::panic_message;

use crate::{SECOND, explore, seed_in};

const SEEDS: u64 = 1_000;
const DEADLOCK: &str = "all goroutines are asleep";
const LEAK: &str = "goroutine leak";

#[derive(Clone, Copy, PartialEq)]
enum Version {
    Buggy,
    Fixed,
}
use Version::{Buggy, Fixed};

fn check(symptom: &str, program: fn(Version)) {
    let message = panic_message(|| explore(SEEDS, move || program(Buggy)));
    assert!(message.contains(symptom), "{message}");
    let (test, seed) = (std::thread::current(), seed_in(&message));
    println!("{}: found at seed {seed}", test.name().unwrap_or_default());
    assert!(seed > 0, "the usual order shows it, so it takes no search");
    explore(SEEDS, move || program(Fixed));
}

#[test]
fn lost_update() {
    check("a deposit was lost", |version| {
        let balance = Mutex::new(0);
        let deposit = || match version {
            Buggy => {
                let before = *balance.lock();
                *balance.lock() = before + 1;
            }
            Fixed => *balance.lock() += 1,
        };
        scope(|s| _ = [s.spawn(deposit), s.spawn(deposit)]);
        assert_eq!(*balance.lock(), 2, "a deposit was lost");
    });
}

#[test]
fn lock_order_inversion() {
    check(DEADLOCK, |version| {
        let accounts = [Mutex::new(()), Mutex::new(())];
        let transfer = |from: usize, to: usize| {
            let order = match version {
                Buggy => [from, to],
                Fixed => [from.min(to), from.max(to)],
            };
            drop(order.map(|account| accounts[account].lock()));
        };
        scope(|s| {
            s.spawn(|| transfer(0, 1));
            s.spawn(|| transfer(1, 0));
        });
    });
}

#[test]
fn five_philosophers_each_hold_one_fork() {
    check(DEADLOCK, |version| {
        let forks = [(); 5].map(Mutex::new);
        let dine = |seat: usize| {
            let mut order = [seat, (seat + 1) % forks.len()];
            if version == Fixed {
                order.sort_unstable();
            }
            drop(order.map(|fork| forks[fork].lock()));
        };
        scope(|s| (0..forks.len()).for_each(|seat| _ = s.spawn(move || dine(seat))));
    });
}

#[test]
fn recursive_read_lock_against_a_writer() {
    check(DEADLOCK, |version| {
        let config = RwMutex::new(1);
        scope(|s| {
            s.spawn(|| *config.write() += 1);
            let outer = config.read();
            let inner = match version {
                Buggy => *config.read(),
                Fixed => *outer,
            };
            assert_eq!(inner, *outer);
        });
    });
}

#[test]
fn add_inside_the_goroutine() {
    check("wait returned early", |version| {
        let (group, finished) = (WaitGroup::new(), AtomicU32::new(0));
        let started = Chan::new(2);
        scope(|s| {
            for _ in 0..2 {
                if version == Fixed {
                    group.add(1);
                }
                s.spawn(|| {
                    started.send(());
                    if version == Buggy {
                        group.add(1);
                    }
                    finished.fetch_add(1, SeqCst);
                    group.done();
                });
            }
            assert_eq!(started.iter().take(2).count(), 2);
            group.wait();
            assert_eq!(finished.load(SeqCst), 2, "wait returned early");
        });
    });
}

#[test]
fn missed_cond_signal() {
    check(DEADLOCK, |version| {
        let (ready, changed) = (Mutex::new(false), Cond::new());
        scope(|s| {
            s.spawn(|| {
                *ready.lock() = true;
                changed.signal();
            });
            let mut ready = ready.lock();
            match version {
                Buggy => changed.wait(&mut ready),
                Fixed => {
                    while !*ready {
                        changed.wait(&mut ready);
                    }
                }
            }
        });
    });
}

#[test]
fn cond_wait_under_if_instead_of_while() {
    check("the job was taken", |version| {
        let (jobs, added) = (Mutex::new(Vec::new()), Cond::new());
        let take = || {
            let mut jobs = jobs.lock();
            while jobs.is_empty() {
                added.wait(&mut jobs);
                if version == Buggy {
                    break;
                }
            }
            jobs.pop().expect("the job was taken")
        };
        scope(|s| {
            let workers = [s.spawn(take), s.spawn(take)];
            for job in 0..workers.len() {
                jobs.lock().push(job);
                added.signal();
            }
        });
    });
}

#[test]
fn sender_leaked_after_a_timeout() {
    check(LEAK, |version| {
        let (timeout, reply) = (Chan::new(1), Chan::new(usize::from(version == Fixed)));
        for chan in [&timeout, &reply] {
            go!([chan] move || {
                time::sleep(SECOND);
                chan.send(());
            });
        }
        select! {
            recv(reply) => {}
            recv(timeout) => {}
        }
    });
}

#[test]
fn send_racing_a_close() {
    check("send on closed channel", |version| {
        let (events, closed) = (Chan::new(1), Mutex::new(false));
        scope(|s| {
            s.spawn(|| {
                let mut closed = closed.lock();
                *closed = true;
                events.close();
            });
            let guard = closed.lock();
            let is_open = !*guard;
            let _held = (version == Fixed).then_some(guard);
            if is_open {
                events.send("event");
            }
        });
    });
}

#[test]
fn double_close_behind_a_select() {
    check("close of closed channel", |version| {
        let (done, once) = (Chan::<()>::new(0), Once::new());
        let stop = || match version {
            Buggy => select! {
                recv(done) => {}
                default => done.close(),
            },
            Fixed => once.call_once(|| done.close()),
        };
        scope(|s| _ = [s.spawn(stop), s.spawn(stop)]);
    });
}

#[test]
fn wake_up_dropped_by_a_send_that_does_not_wait() {
    check(DEADLOCK, |version| {
        let wake = Chan::new(if version == Buggy { 0 } else { 1 });
        let has_work = Mutex::new(false);
        scope(|s| {
            s.spawn(|| {
                *has_work.lock() = true;
                let _ = wake.try_send(());
            });
            while !*has_work.lock() {
                wake.recv();
            }
        });
    });
}

#[test]
fn send_under_a_lock_that_the_receiver_takes() {
    check(DEADLOCK, |version| {
        let (state, updates) = (Mutex::new(0), Chan::new(0));
        scope(|s| {
            s.spawn(|| {
                let mut state = state.lock();
                *state += 1;
                let _held = (version == Buggy).then_some(state);
                updates.send(());
            });
            drop(state.lock());
            updates.recv();
        });
    });
}

#[test]
fn result_lost_to_a_select_on_done() {
    check("the last result was lost", |version| {
        let (results, done) = (Chan::new(1), Chan::<()>::new(0));
        go!([results, done] move || {
            results.send(7);
            done.close();
        });
        let result = select! {
            recv(results) -> result => result,
            recv(done) => results.try_recv().ok().filter(|_| version == Fixed),
        };
        assert_eq!(result, Some(7), "the last result was lost");
    });
}

#[test]
fn check_then_act_on_a_concurrent_map() {
    check("two sessions for one user", |version| {
        let sessions = Map::new();
        let session = |fresh: u32| match version {
            Buggy => sessions.load("user").unwrap_or_else(|| {
                sessions.store("user", fresh);
                fresh
            }),
            Fixed => sessions.load_or_store("user", fresh).0,
        };
        scope(|s| {
            let (other, own) = (s.spawn(|| session(1)), session(2));
            assert_eq!(other.join().unwrap(), own, "two sessions for one user");
        });
    });
}

#[test]
fn producer_that_checks_for_cancellation_and_then_sends() {
    check(LEAK, |version| {
        let (context, cancel) = Context::background().with_cancel();
        let numbers = Chan::new(0);
        go!([numbers] move || {
            while context.err().is_none() {
                match version {
                    Buggy => numbers.send(1),
                    Fixed => select! {
                        send(numbers, 1) => {}
                        recv(context.done()) => {}
                    },
                }
            }
        });
        assert_eq!(numbers.iter().take(2).sum::<u32>(), 2);
        cancel.cancel();
    });
}

#[test]
fn idle_timer_closes_a_connection_that_was_just_taken() {
    check("closed while in use", |version| {
        let is_open = Arc::new(Mutex::new(true));
        let idle = Arc::clone(&is_open);
        let reaper = time::after_func(SECOND, move || *idle.lock() = false);
        time::sleep(SECOND);
        let was_in_time = reaper.stop();
        if (was_in_time || version == Buggy) && *is_open.lock() {
            assert!(*is_open.lock(), "closed while in use");
        }
    });
}

/// The window is one step wide, and the other goroutine needs 200 steps to get through it.
#[test]
fn use_after_a_long_shutdown() {
    check("used after shutdown", |version| {
        let (running, store, flushed) = (RwMutex::new(true), Mutex::new(Some(0)), Mutex::new(0));
        scope(|s| {
            s.spawn(|| {
                *running.write() = false;
                (0..100).for_each(|_| *flushed.lock() += 1);
                store.lock().take();
            });
            for _request in 0..20 {
                let guard = running.read();
                let is_running = *guard;
                let _held = (version == Fixed).then_some(guard);
                if is_running {
                    *store.lock().as_mut().expect("used after shutdown") += 1;
                }
            }
        });
    });
}
