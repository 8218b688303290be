//! The order that goroutines run in, and that all of them get to.

use std::thread;
use std::time::{Duration, Instant};

use gopark::{Chan, Runtime, go, time, yield_now};
use gopark_testkit::{build, on_procs, run, run_serial, run_with, runtime, wait_until, watchdog};

use crate::support::{Flag, Tally, compute, join_all};

#[test]
fn the_last_spawned_runs_first_and_the_rest_in_order() {
    let order = run_serial(|| {
        let order = Chan::new(10);
        for n in 0..10 {
            go!([order] move || order.send(n));
        }
        order.iter().take(10).collect::<Vec<_>>()
    });
    assert_eq!(order, [9, 0, 1, 2, 3, 4, 5, 6, 7, 8]);
}

#[test]
fn a_woken_goroutine_runs_ahead_of_the_queue() {
    let order = run_serial(|| {
        let (gate, order) = (Chan::new(0), Chan::new(3));
        go!([gate, order] move || order.send(gate.recv().unwrap()));
        yield_now();
        go!([order] move || order.send("first spawned"));
        go!([order] move || order.send("second spawned"));
        gate.send("woken");
        yield_now();
        order.iter().take(3).collect::<Vec<_>>()
    });
    assert_eq!(order, ["woken", "first spawned", "second spawned"]);
}

#[test]
fn yielders_take_turns() {
    let order = run_serial(|| {
        let order = Chan::new(9);
        join_all(['b', 'c', 'a'].map(|name| {
            go!([order] move || for _ in 0..3 {
                order.send(name);
                yield_now();
            })
        }));
        order.iter().take(9).collect::<String>()
    });
    assert_eq!(order, "abcabcabc");
}

/// With no thread to spare, only the scheduler's own fairness lets anything else run.
fn others_progress_beside(hog: fn(Flag)) {
    for slice in [Some(Duration::from_millis(10)), None] {
        run_with(
            Runtime::builder().procs(1).max_threads(1).time_slice(slice),
            move || {
                let stop = Flag::default();
                let bystander = go!(|| (0..3).for_each(|_| yield_now()));
                go!(hog(stop.clone()));
                bystander.join().unwrap();
                time::sleep(Duration::from_millis(2));
                let runtime = gopark::Handle::current();
                let from_outside = Chan::new(0);
                let sender = from_outside.sender();
                thread::spawn(move || drop(runtime.spawn(move || sender.send(1))));
                assert_eq!(from_outside.recv(), Some(1));
                stop.raise();
            },
        );
    }
}

fn ping_pong_until(stop: Flag) {
    let (ping, pong) = (Chan::new(0), Chan::new(0));
    go!([ping, pong] move || ping.iter().for_each(|ball| pong.send(ball)));
    while !stop.is_raised() {
        ping.send(());
        pong.recv();
    }
    ping.close();
}

#[test]
fn an_endless_ping_pong_starves_nobody() {
    others_progress_beside(ping_pong_until);
}

#[test]
fn a_ping_pong_with_a_locked_goroutine_starves_nobody() {
    others_progress_beside(|stop| {
        let _thread = gopark::lock_os_thread();
        ping_pong_until(stop);
    });
}

#[test]
fn long_jobs_in_the_global_queue_take_turns_with_the_local_one() {
    run_serial(|| {
        let (runtime, done) = (gopark::Handle::current(), Chan::new(100));
        let job = |done: Chan<()>| move || (compute(Duration::from_millis(2)), done.try_send(()));
        let feed = || (0..100).for_each(|_| drop(runtime.spawn(job(done.clone()))));
        thread::scope(|s| drop(s.spawn(feed)));
        while done.len() < 100 {
            let before = done.len();
            yield_now();
            assert!(done.len() - before < 50, "the jobs ran one after another");
        }
    });
}

#[test]
fn an_endless_spawn_chain_starves_nobody() {
    fn chain(stop: Flag) {
        if !stop.is_raised() {
            go!(chain(stop));
        }
    }
    others_progress_beside(chain);
}

#[test]
fn an_endless_yield_loop_starves_nobody() {
    others_progress_beside(|stop| {
        while !stop.is_raised() {
            yield_now();
        }
    });
}

/// Counts turns, not time: each busy goroutine would use a whole slice before a sleeper's turn.
#[test]
fn sleepers_run_ahead_of_busy_goroutines() {
    let builder = Runtime::builder().procs(1).max_threads(1);
    run_with(builder.time_slice(Some(Duration::from_millis(2))), || {
        let (stop, turns) = (Flag::default(), Tally::default());
        let sleepers = [(); 3].map(|()| {
            go!([turns] move || for _ in 0..5 {
                let before = turns.get();
                time::sleep(Duration::from_millis(1));
                assert!(turns.get() - before < 20);
            })
        });
        yield_now();
        let lock = std::sync::Arc::new(gopark::sync::Mutex::new(usize::MAX));
        for id in 0..100 {
            go!([stop, turns, lock] move || while !stop.is_raised() {
                if std::mem::replace(&mut *lock.lock(), id) != id {
                    turns.add();
                }
            });
        }
        join_all(sleepers);
        stop.raise();
    });
}

#[test]
fn sleepers_that_are_always_due_starve_nobody() {
    others_progress_beside(|stop| {
        for _ in 0..4 {
            go!([stop] move || while !stop.is_raised() {
                crate::support::compute(Duration::from_millis(2));
                time::sleep(Duration::from_nanos(1));
            });
        }
    });
}

#[test]
fn every_p_wakes_from_a_cold_idle() {
    for procs in [2, 3, 8] {
        watchdog(move || {
            // The monitor may not help.
            let runtime = build(
                Runtime::builder()
                    .procs(procs)
                    .max_threads(procs)
                    .time_slice(None),
            );
            for _ in 0..10 {
                wait_until(|| runtime.handle().stats().idle_procs == procs);
                runtime.run(move || {
                    let started = Tally::default();
                    join_all((0..procs).map(|_| {
                        go!([started] move || {
                            started.add();
                            while started.get() < procs {
                                thread::yield_now();
                            }
                        })
                    }));
                });
            }
        });
    }
}

#[test]
fn wakes_from_plain_threads_race_with_workers_going_to_sleep() {
    const ROUNDS: u32 = 1500;
    for procs in [1, 2, 8] {
        watchdog(move || {
            let runtime = runtime(procs);
            thread::scope(|threads| {
                for seed in 0..3 {
                    let (requests, replies) = (Chan::new(0), Chan::new(0));
                    let (inbox, outbox) = (requests.receiver(), replies.sender());
                    let echo = runtime
                        .handle()
                        .spawn(move || inbox.iter().map(|n| outbox.send(n)).count());
                    threads.spawn(move || {
                        let mut rng = fastrand::Rng::with_seed(seed);
                        for round in 0..ROUNDS {
                            // About as long as a worker spins before it sleeps.
                            crate::support::compute(Duration::from_micros(rng.u64(0..30)));
                            requests.send(round);
                            assert_eq!(replies.recv(), Some(round));
                        }
                        requests.close();
                        assert_eq!(echo.join().unwrap(), ROUNDS as usize);
                    });
                }
            });
        });
    }
}

#[test]
fn idle_ps_steal_from_a_busy_one() {
    let stats = run_with(
        Runtime::builder().procs(2).max_threads(2).time_slice(None),
        || {
            let done = Tally::default();
            for _ in 0..100 {
                go!([done] move || done.add());
            }
            while done.get() < 100 {
                thread::yield_now();
            }
            gopark::Handle::current().stats()
        },
    );
    assert!(stats.steals > 0 && stats.handoffs == 0, "{stats:?}");
}

#[test]
fn a_tree_of_goroutines_sums_its_leaves() {
    fn sum(first: u64, size: u64) -> u64 {
        if size == 1 {
            return first;
        }
        join_all((0..10).map(|part| go!(sum(first + part * size / 10, size / 10))))
            .iter()
            .sum()
    }
    on_procs(|| assert_eq!(sum(0, 100_000), 99_999 * 50_000));
}

#[test]
fn sleepers_wake_in_order_and_never_early() {
    let order = run_serial(|| {
        let (order, start) = (Chan::new(5), Instant::now());
        let naps = [40, 10, 50, 30, 20].map(|millis| Duration::from_millis(5 * millis));
        join_all(naps.map(|nap| {
            go!([order] move || {
                time::sleep(nap.saturating_sub(start.elapsed()));
                assert!(start.elapsed() >= nap);
                order.send(nap);
            })
        }));
        order.iter().take(5).collect::<Vec<_>>()
    });
    assert!(order.is_sorted(), "{order:?}");
}

#[test]
fn a_short_timer_is_not_held_up_by_a_long_one() {
    run(4, || {
        go!(|| time::sleep(Duration::MAX));
        go!(|| time::sleep(Duration::from_secs(3600)));
        gopark_testkit::wait_parked(2);
        for _ in 0..50 {
            let start = time::now();
            time::sleep(Duration::from_micros(50));
            assert!(time::now() - start >= Duration::from_micros(50));
        }
    });
}
