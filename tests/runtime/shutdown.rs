//! Dropping a runtime.

use std::hint::black_box;
use std::time::Duration;

use gopark::{Chan, Runtime, SpawnError, go, lock_os_thread, select, time, yield_now};
use gopark_testkit::{
    build, isolated, panic_message, payload_text, runtime, thread_count, wait_parked,
    wait_parked_in, wait_until, watchdog,
};

use crate::support::{Flag, Tally, assert_mentions, compute, join_all, park_for_ever};

#[test]
fn the_drop_returns_beside_parked_looping_and_spinning_goroutines() {
    for procs in [1, 2, 8] {
        watchdog(move || {
            let (runtime, release, unwound) = (runtime(procs), Flag::default(), Tally::default());
            let (stop, witness) = (release.clone(), unwound.clone());
            runtime.run(move || {
                let started = Tally::default();
                let bodies: [fn(); 5] = [
                    || select! { recv(Chan::<u8>::new(0)) => {} },
                    || time::sleep(Duration::from_secs(3600)),
                    || (lock_os_thread(), park_for_ever()).1,
                    || loop {
                        yield_now()
                    },
                    || loop {
                        time::sleep(Duration::ZERO)
                    },
                ];
                for body in bodies {
                    go!([started, witness] move || (witness.on_drop(), started.add(), body()));
                }
                go!([started] move || (started.add(), stop.spin()));
                wait_until(|| started.get() == 6);
            });
            drop(runtime);
            release.raise();
            assert_eq!(unwound.get(), 0);
        });
    }
}

#[test]
fn an_abandoned_waiter_swallows_no_value() {
    watchdog(|| {
        let (channel, doomed, alive) = (Chan::new(0), runtime(2), runtime(1));
        let (first, second) = (channel.clone(), channel.clone());
        doomed.run(move || {
            go!(first.recv());
            go!(move || select! { recv(second) => {} });
            wait_parked(2);
        });
        let receiver = channel.receiver();
        let live = alive.handle().spawn(move || receiver.recv());
        wait_parked_in(&alive.handle(), 1);
        drop(doomed);
        channel.send(1);
        assert_eq!(live.join().unwrap(), Some(1));
        assert!(channel.try_send(2).is_err());
        channel.close();
    });
}

#[test]
fn goroutines_that_never_started_have_their_closures_dropped() {
    watchdog(|| {
        // One spinner holds the only P until the drop.
        let runtime = build(Runtime::builder().procs(1).time_slice(None));
        let (handle, drops, ran) = (runtime.handle(), Tally::default(), Tally::default());
        let (spinning, release) = (Flag::default(), Flag::default());
        let queue = {
            let (drops, ran) = (drops.clone(), ran.clone());
            move || {
                let (counted, ran) = (drops.on_drop(), ran.clone());
                move || (ran.add(), drop(counted))
            }
        };
        let (local_queue, started, stop) = (queue.clone(), spinning.clone(), release.clone());
        handle.spawn(move || {
            (0..1000).for_each(|_| drop(go!({ local_queue() })));
            started.raise();
            stop.spin();
        });
        wait_until(|| spinning.is_raised());
        let unstarted = handle.spawn(queue());
        drop(runtime);
        assert_eq!((drops.get(), ran.get()), (1001, 0));
        assert_mentions(
            &payload_text(unstarted.join().unwrap_err()),
            &["runtime shut down"],
        );
        release.raise();
    });
}

#[test]
fn joining_an_abandoned_goroutine_fails_rather_than_hang() {
    watchdog(|| {
        let runtime = runtime(2);
        let [early, late] =
            runtime.run(|| ([go!(park_for_ever), go!(park_for_ever)], wait_parked(2)).0);
        let joiner = std::thread::spawn(|| early.join());
        drop(runtime);
        for result in [joiner.join().unwrap(), late.join()] {
            assert_mentions(&payload_text(result.unwrap_err()), &["runtime shut down"]);
        }
    });
}

#[test]
fn an_abandoned_stack_stays_readable_by_those_who_borrow_from_it() {
    watchdog(|| {
        let (runtime, go_on, answer) = (runtime(2), Chan::<()>::new(0), Chan::new(0));
        let (gate, reply) = (go_on.clone(), answer.clone());
        runtime.run(move || {
            go!(move || {
                let on_stack = [7_u8; 4096];
                std::thread::scope(|threads| {
                    threads.spawn(|| {
                        (
                            gate.recv(),
                            reply.send(black_box(&on_stack).iter().all(|&n| n == 7)),
                        )
                    });
                    park_for_ever();
                });
            });
            wait_parked(1);
        });
        drop(runtime);
        gopark_testkit::run(2, || {
            join_all((0..200).map(|_| go!(|| black_box([0_u8; 8192]).len())))
        });
        go_on.close();
        assert_eq!(answer.recv(), Some(true));
    });
}

#[test]
fn spawning_after_the_drop_fails_clearly() {
    let (handle, drops) = (watchdog(|| runtime(1).handle()), Tally::default());
    let counted = drops.on_drop();
    assert_eq!(
        handle.try_spawn(move || drop(counted)).unwrap_err(),
        SpawnError::ShutDown
    );
    assert_eq!(drops.get(), 1);
    assert_mentions(
        &panic_message(|| handle.spawn(|| ())),
        &["runtime has shut down", "Keep the Runtime alive"],
    );
}

#[test]
fn a_spawn_that_races_the_drop_is_run_or_dropped() {
    watchdog(|| {
        for _ in 0..100 {
            let (runtime, drops) = (runtime(2), Tally::default());
            let (handle, tally) = (runtime.handle(), drops.clone());
            let spawn = move |_: &usize| {
                let counted = tally.on_drop();
                handle.try_spawn(move || drop(counted)).is_ok()
            };
            let spawner = std::thread::spawn(move || (0..).take_while(spawn).count());
            while drops.get() == 0 {
                std::thread::yield_now();
            }
            drop(runtime);
            let accepted = spawner.join().unwrap();
            assert_eq!(drops.get(), accepted + 1);
        }
    });
}

#[test]
fn a_goroutine_may_drop_its_own_runtime() {
    watchdog(|| {
        let (runtime, done) = (runtime(1), Flag::default());
        let (handle, raised) = (runtime.handle(), done.clone());
        handle.spawn(move || (drop(runtime), raised.raise()));
        wait_until(|| done.is_raised());
        assert!(handle.try_spawn(|| ()).is_err());
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_runtime_whose_goroutines_ended_leaves_nothing_behind() {
    use gopark_testkit::{descriptor_count, mapping_count};
    fn cycle() {
        let runtime = runtime(4);
        let kept = runtime.handle();
        runtime.run(|| {
            let gate = Chan::<()>::new(0);
            let waiters: Vec<_> = (0..2000).map(|_| go!(gate.clone().recv())).collect();
            go!(|| (lock_os_thread(), time::sleep(Duration::from_millis(1))).1)
                .join()
                .unwrap();
            gopark::blocking(|| std::thread::sleep(Duration::from_millis(1)));
            wait_parked(waiters.len());
            gate.close();
            join_all(waiters);
        });
        drop(runtime);
        std::mem::forget(kept);
    }
    fn address_space() -> usize {
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
        statm.split(' ').next().unwrap().parse().unwrap()
    }
    /// musl maps each group of small allocations, and those of the kept handles stay. So there only
    /// mappings with no reserve count, as all of the runtime's are.
    fn mappings_of_ours() -> usize {
        if !cfg!(target_env = "musl") {
            return mapping_count();
        }
        let details = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let flags = details.lines().filter(|line| line.starts_with("VmFlags:"));
        flags.filter(|flags| flags.contains(" nr")).count()
    }
    // The C library keeps arenas and thread stacks for reuse unless it is told not to.
    let tunables = [(
        "GLIBC_TUNABLES",
        "glibc.malloc.arena_max=1:glibc.pthread.stack_cache_size=0",
    )];
    gopark_testkit::in_child_with(&tunables, || {
        let descriptors = descriptor_count();
        cycle();
        let (mappings, pages) = (mappings_of_ours(), address_space());
        (0..10).for_each(|_| cycle());
        wait_until(|| thread_count() == 1);
        assert_eq!(descriptor_count(), descriptors);
        assert!(
            mappings_of_ours() <= mappings,
            "{mappings} mappings became {}",
            mappings_of_ours()
        );
        // Less than one slab, for the heap to have moved in.
        assert!(
            address_space() < pages + 1024,
            "{pages} pages became {}",
            address_space()
        );
    })
    .assert_success();
}

#[test]
fn the_drop_returns_although_a_workers_thread_local_blocks_as_it_is_dropped() {
    struct Flush;
    impl Drop for Flush {
        fn drop(&mut self) {
            park_for_ever();
        }
    }
    thread_local!(static BUFFER: Flush = const { Flush });
    isolated(|| runtime(1).run(|| BUFFER.with(|_| ())));
}

#[test]
fn the_threads_go_once_a_stuck_goroutine_ends() {
    isolated(|| {
        let (runtime, spinning, release) = (runtime(2), Flag::default(), Flag::default());
        let (started, stop) = (spinning.clone(), release.clone());
        let stuck = runtime
            .handle()
            .spawn(move || (started.raise(), stop.spin(), "late").2);
        wait_until(|| spinning.is_raised());
        drop(runtime);
        release.raise();
        assert_eq!(stuck.join().unwrap(), "late");
        wait_until(|| thread_count() == 1);
    });
}

#[test]
fn a_scope_whose_member_never_ran_does_not_return_normally() {
    watchdog(|| {
        let (runtime, running, dropped) = (runtime(1), Flag::default(), Flag::default());
        let (started, go_on) = (running.clone(), dropped.clone());
        let (verdict, report) = std::sync::mpsc::channel();
        runtime.handle().spawn(move || {
            // A scope that ends on a detached thread is not asked to yield.
            gopark::blocking(|| {
                started.raise();
                go_on.spin();
                let message = panic_message(|| {
                    gopark::scope(|s| {
                        s.spawn(|| ());
                        let runtime = gopark::Handle::current();
                        while runtime.stats().goroutines > 1 {}
                        // On a slow machine the member's thread may lose its P before it is done.
                        let is_done =
                            |now: gopark::Stats| now.idle_procs == 1 && now.detached_threads == 1;
                        while !is_done(runtime.stats()) {}
                    })
                });
                verdict.send(message).unwrap();
            })
        });
        wait_until(|| running.is_raised());
        drop(runtime);
        dropped.raise();
        assert_mentions(
            &report.recv().unwrap(),
            &["a scoped goroutine panicked", "shut down"],
        );
    });
}

#[test]
fn a_goroutine_that_parks_after_the_drop_fails_its_joiner_beside_one_that_never_stops() {
    watchdog(|| {
        let (runtime, started) = (runtime(2), Tally::default());
        let [late, endless] = [Flag::default(), Flag::default()];
        let [parker, _] = [late.clone(), endless.clone()].map(|release| {
            let started = started.clone();
            runtime
                .handle()
                .spawn(move || (started.add(), release.spin(), park_for_ever()))
        });
        wait_until(|| started.get() == 2);
        drop(runtime);
        late.raise();
        assert_mentions(
            &payload_text(parker.join().unwrap_err()),
            &["runtime shut down"],
        );
        endless.raise();
    });
}

#[test]
fn goroutines_that_were_woken_behind_other_work_pass_on_what_they_were_handed() {
    watchdog(|| {
        let (doomed, gate) = (runtime(1), Chan::<()>::new(0));
        let [plain, selected, relay, taken] = [(); 4].map(|()| Chan::new(0));
        let out = Chan::new(3);
        doomed.run({
            let shared = (gate.clone(), out.clone());
            let channels = [&plain, &selected, &taken].map(Chan::clone);
            move || {
                let ((gate, out), [plain, selected, taken]) = (shared, channels);
                for _ in 0..120 {
                    go!([gate] move || (gate.recv(), compute(Duration::from_millis(1))));
                }
                go!([relay] move || relay.send(plain.recv().unwrap()));
                go!([out] move || out.send(relay.recv().unwrap()));
                go!([out] move || select! { recv(selected) -> value => out.send(value.unwrap()) });
                go!(move || (taken.send(3), out.send(4)));
                wait_parked(124);
            }
        });
        gate.close();
        plain.send(1);
        selected.send(2);
        assert_eq!(taken.recv(), Some(3));
        drop(doomed);
        out.close();
        let mut passed_on = Vec::from_iter(out);
        passed_on.sort_unstable();
        assert_eq!(passed_on, [1, 2, 4]);
    });
}

#[test]
fn workers_that_never_run_dry_stop_with_no_value_in_hand() {
    for procs in [1, 2, 8] {
        watchdog(move || {
            let (doomed, ring, laps) = (runtime(procs), Chan::new(8), Tally::default());
            (0..8).for_each(|value| ring.send(value));
            for _ in 0..4 {
                let (ring, laps) = (ring.clone(), laps.clone());
                let pass_on = move || {
                    for value in &ring {
                        yield_now();
                        laps.add();
                        ring.send(value);
                    }
                };
                doomed.handle().spawn(pass_on);
            }
            wait_until(|| laps.get() > 100);
            drop(doomed);
            wait_until(|| ring.len() == 8);
        });
    }
}

#[test]
fn a_closure_that_is_dropped_unrun_does_not_pass_for_finished_work() {
    struct Done(Chan<()>);
    impl Drop for Done {
        fn drop(&mut self) {
            self.0.close();
        }
    }
    watchdog(|| {
        let (doomed, done) = (runtime(1), Done(Chan::new(0)));
        let (ended, handle) = (done.0.clone(), doomed.handle());
        let waiter = handle.spawn(move || ended.recv());
        wait_parked_in(&handle, 1);
        handle.spawn(move || (drop(doomed), go!(move || drop(done))));
        assert!(waiter.join().is_err());
    });
}

#[test]
fn a_bubble_that_fails_loses_no_value_that_was_handed_over() {
    let out = Chan::new(1);
    let sender = out.sender();
    let test = move || {
        let handed = Chan::new(0);
        go!([handed] move || sender.send(handed.recv()));
        gopark::synctest::wait();
        handed.send(7);
        panic!("failed");
    };
    let message = watchdog(|| panic_message(|| gopark::synctest::run(test)));
    assert_eq!((&*message, out.try_recv()), ("failed", Ok(Some(7))));
}

#[test]
fn a_timers_function_that_parks_as_it_is_dropped_leaks_no_other() {
    watchdog(|| {
        let drops = Tally::default();
        let counted = drops.on_drop();
        runtime(1).run(move || {
            let parks = ParksWhenDropped;
            time::after_func(Duration::from_secs(3600), move || _ = black_box(&parks));
            time::after_func(Duration::from_secs(7200), move || _ = black_box(&counted));
        });
        assert_eq!(drops.get(), 1);
    });

    struct ParksWhenDropped;
    impl Drop for ParksWhenDropped {
        fn drop(&mut self) {
            park_for_ever();
        }
    }
}
