//! Goroutines that block or hog their thread stall nobody else.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use gopark::{Chan, Handle, Runtime, blocking, go, time, yield_now};
use gopark_testkit::{
    build, isolated, on_procs, panic_message, run, run_with, thread_count, wait_until,
};

use crate::support::{Flag, Tally, compute, join_all};

const MILLI: Duration = Duration::from_millis(1);

#[test]
fn a_woken_goroutine_runs_while_its_waker_computes() {
    on_procs(|| {
        let (gate, ran) = (Chan::new(0), Flag::default());
        go!([gate, ran] move || gate.recv().map(|()| ran.raise()));
        gopark_testkit::wait_parked(1);
        gate.send(());
        ran.spin();
    });
}

#[test]
fn timers_fire_while_a_goroutine_that_a_timer_woke_blocks() {
    on_procs(|| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        let blocker = go!(move || {
            time::sleep(20 * MILLI);
            reader.read(&mut [0]).unwrap()
        });
        (0..10).for_each(|_| time::sleep(5 * MILLI));
        writer.write_all(&[1]).unwrap();
        assert_eq!(blocker.join().unwrap(), 1);
    });
}

/// Starts more stallers than there are Ps, and releases them only once a bystander has run.
fn a_bystander_runs_beside(stall: fn(&Flag)) {
    for procs in [1, 2] {
        run(procs, move || {
            let (release, started) = (Flag::default(), Tally::default());
            let stallers: Vec<_> = (0..procs + 3)
                .map(|_| {
                    go!([release, started] move || {
                        started.add();
                        stall(&release);
                    })
                })
                .collect();
            wait_until(|| started.get() == stallers.len());
            assert_eq!(go!(|| 1).join().unwrap(), 1);
            release.raise();
            join_all(stallers);
            wait_until(|| Handle::current().stats().detached_threads == 0);
        });
    }
}

#[test]
fn goroutines_that_spin_stall_nobody() {
    a_bystander_runs_beside(Flag::spin);
}

#[test]
fn goroutines_that_sleep_their_thread_stall_nobody() {
    a_bystander_runs_beside(|release| {
        while !release.is_raised() {
            thread::sleep(20 * MILLI);
        }
    });
}

#[test]
fn hundreds_of_goroutines_block_on_pipes_at_once() {
    run(2, || {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let (reader, started) = (Arc::new(reader), Tally::default());
        let read = |_| go!([reader, started] move || (started.add(), (&*reader).read(&mut [0]).unwrap()).1);
        let readers: Vec<_> = (0..200).map(read).collect();
        wait_until(|| started.get() == 200);
        writer.write_all(&[0; 200]).unwrap();
        assert_eq!(join_all(readers), [1; 200]);
    });
}

#[test]
fn parking_with_a_std_mutex_held_does_not_hang() {
    on_procs(|| {
        let counter = Arc::new(Mutex::new(0));
        join_all((0..20).map(|_| {
            go!([counter] move || for _ in 0..5 {
                let mut count = counter.lock().unwrap();
                time::sleep(MILLI / 10);
                *count += 1;
            })
        }));
        assert_eq!(*counter.lock().unwrap(), 100);
    });
}

/// POSIX alone does not tell a thread that waits for a core from one that is blocked.
const HAS_THREAD_STATES: bool = !cfg!(all(target_os = "linux", gopark_portable));

#[test]
fn long_jobs_are_no_thread_storm() {
    isolated(|| {
        const CAP: usize = 3;
        let runtime = build(
            Runtime::builder()
                .procs(2)
                .time_slice(Some(MILLI))
                .max_computing_threads(CAP),
        );
        runtime.run(|| join_all((0..60).map(|_| go!(compute(30 * MILLI)))));
        let stats = runtime.handle().stats();
        // A thread that is taken for blocked leaves room under the cap until it is seen to run.
        let most = if HAS_THREAD_STATES { 2 + CAP } else { 20 };
        assert!(stats.handoffs > 0 && stats.threads <= most, "{stats:?}");
        // With this one and the monitor.
        assert_eq!(thread_count(), stats.threads + 2);
    });
}

#[test]
fn a_thread_that_was_relieved_before_counts_once_among_the_computing() {
    /// Blocks the thread until another has taken over its P, and goes on to run `then`.
    fn lose_proc(then: impl FnOnce() + Send + 'static) {
        let (send, sent) = std::sync::mpsc::channel();
        gopark::spawn(move || (send.send(()), then()));
        sent.recv().unwrap();
    }
    for earlier in 2..6 {
        let builder = Runtime::builder().procs(1).time_slice(Some(MILLI));
        run_with(builder.max_computing_threads(2), move || {
            for _ in 0..earlier {
                lose_proc(|| ());
                yield_now();
            }
            let done = Flag::default();
            let theirs = done.clone();
            lose_proc(move || {
                go!([theirs] move || theirs.raise());
                theirs.spin();
            });
            done.spin();
        });
    }
}

#[test]
fn parallelism_returns_to_the_number_of_ps() {
    run_with(Runtime::builder().procs(1).time_slice(None), || {
        let (inside, release) = (Tally::default(), Chan::<()>::new(0));
        let blockers: Vec<_> = (0..8).map(|_| go!(|| thread::sleep(30 * MILLI))).collect();
        join_all(blockers);
        let runtime = Handle::current();
        assert!(runtime.stats().threads > 1);
        wait_until(|| runtime.stats().detached_threads == 0);

        let (left, handoffs) = (Tally::default(), runtime.stats().handoffs);
        let workers: Vec<_> = (0..8)
            .map(|_| {
                go!([inside, left, release] move || {
                    release.recv();
                    (0..200).map(|_| {
                        let crowd = inside.add().saturating_sub(left.get());
                        compute(Duration::from_micros(20));
                        left.add();
                        yield_now();
                        crowd
                    }).max()
                })
            })
            .collect();
        release.close();
        let crowds = join_all(workers);
        if HAS_THREAD_STATES {
            assert_eq!(crowds, [Some(1); 8]);
        } else {
            // Only a thread that was taken for blocked may have run beside the P's.
            let extra = crowds.into_iter().flatten().max().unwrap() as u64 - 1;
            wait_until(|| runtime.stats().handoffs - handoffs >= extra);
        }
    });
}

#[test]
fn a_goroutine_past_its_slice_yields_at_a_call_that_would_not_block() {
    let calls: [fn(&Chan<()>); 3] = [
        |buffered| (buffered.send(()), buffered.recv()).0,
        |empty| gopark::select! { recv(empty) => unreachable!(), default => {} },
        |_| time::sleep(Duration::ZERO),
    ];
    for call in calls {
        let stats = run_with(Runtime::builder().procs(1).max_threads(1), move || {
            let (ran, channel) = (Flag::default(), Chan::new(1));
            go!([ran] move || ran.raise());
            while !ran.is_raised() {
                call(&channel);
            }
            Handle::current().stats()
        });
        assert!(stats.preemptions > 0, "{stats:?}");
    }
}

#[test]
fn with_no_slice_a_goroutine_keeps_its_p() {
    run_with(Runtime::builder().procs(1).time_slice(None), || {
        let (ran, channel) = (Flag::default(), Chan::new(1));
        go!([ran] move || ran.raise());
        for _ in 0..10 {
            compute(5 * MILLI);
            channel.send(());
            channel.recv();
        }
        assert!(!ran.is_raised());
    });
}

#[test]
fn at_the_thread_limit_the_runtime_warns_once_and_keeps_going() {
    #[derive(Clone, Default)]
    struct Warnings(Tally);
    impl tracing::Subscriber for Warnings {
        fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
            *metadata.level() == tracing::Level::WARN
                && metadata.fields().field("max_threads").is_some()
        }
        fn event(&self, _: &tracing::Event<'_>) {
            self.0.add();
        }
        fn new_span(&self, _: &tracing::span::Attributes<'_>) -> tracing::Id {
            tracing::Id::from_u64(1)
        }
        fn record(&self, _: &tracing::Id, _: &tracing::span::Record<'_>) {}
        fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
        fn enter(&self, _: &tracing::Id) {}
        fn exit(&self, _: &tracing::Id) {}
    }
    isolated(|| {
        let warnings = Warnings::default();
        tracing::subscriber::set_global_default(warnings.clone()).unwrap();
        let runtime = build(Runtime::builder().procs(1).max_threads(3));
        runtime.run(|| {
            join_all((0..10).map(|_| go!(thread::sleep(50 * MILLI))));
            join_all((0..10).map(|_| go!(|| blocking(|| thread::sleep(10 * MILLI)))));
        });
        assert_eq!(runtime.handle().stats().threads, 3);
        wait_until(|| warnings.0.get() > 0);
        drop(runtime);
        assert_eq!(warnings.0.get(), 1);
    });
}

#[test]
fn blocking_gives_the_p_away_at_once() {
    // A thread that computes is never relieved here, so only `blocking` can free the P.
    run_with(Runtime::builder().procs(1).time_slice(None), || {
        let ran = Flag::default();
        go!([ran] move || ran.raise());
        let borrowed = String::from("borrowed");
        assert_eq!(blocking(|| (ran.spin(), borrowed.len()).1), 8);
        assert_eq!(Handle::current().stats().detached_threads, 0);
    });
}

#[test]
fn blocking_may_nest_park_spawn_and_panic() {
    on_procs(|| {
        join_all((0..20).map(|n| {
            go!(move || {
                let doubled = blocking(|| blocking(|| go!(move || 2 * n).join().unwrap()));
                assert_eq!(doubled, 2 * n);
                assert_eq!(
                    panic_message(|| blocking(|| std::panic::resume_unwind(Box::new("inside")))),
                    "inside"
                );
            })
        }));
        wait_until(|| Handle::current().stats().detached_threads == 0);
    });
    assert_eq!(blocking(|| "on a plain thread"), "on a plain thread");
}

#[test]
#[cfg(target_os = "linux")]
fn an_idle_runtime_wakes_no_thread() {
    fn context_switches() -> u64 {
        let me = std::process::id().to_string();
        let others = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .map(Result::unwrap);
        let count = |task: std::fs::DirEntry| -> u64 {
            let status = std::fs::read_to_string(task.path().join("status")).unwrap();
            let counts = status.lines().filter(|line| line.contains("ctxt_switches"));
            counts
                .map(|line| {
                    line.split_whitespace()
                        .last()
                        .unwrap()
                        .parse::<u64>()
                        .unwrap()
                })
                .sum()
        };
        others
            .filter(|task| task.file_name() != *me)
            .map(count)
            .sum()
    }
    isolated(|| {
        let runtime = gopark_testkit::runtime(4);
        runtime.run(|| {
            go!(|| time::sleep(Duration::from_secs(3600)));
            join_all((0..50).map(|_| go!(|| time::sleep(MILLI))));
        });
        wait_until(|| {
            let before = context_switches();
            thread::sleep(1200 * MILLI);
            context_switches() == before
        });
    });
}

#[test]
fn a_p_that_is_given_away_with_work_queued_is_given_away_again() {
    run(1, || {
        let barrier = Arc::new(std::sync::Barrier::new(4));
        join_all((0..4).map(|_| go!([barrier] move || blocking(|| barrier.wait()))));
    });
}

#[test]
fn a_goroutine_that_outruns_each_slice_and_then_yields_does_not_starve_the_global_queue() {
    run_with(Runtime::builder().procs(1).time_slice(None), || {
        let (runtime, ran) = (Handle::current(), Flag::default());
        let raised = ran.clone();
        thread::spawn(move || drop(runtime.spawn(move || raised.raise())));
        while !ran.is_raised() {
            compute(30 * MILLI);
            yield_now();
        }
    });
}

#[test]
fn a_socket_is_polled_beside_a_lone_goroutine_that_is_preempted_again_and_again() {
    run_with(Runtime::builder().procs(1).max_threads(1), || {
        let (near, mut far) = gopark::net::UnixStream::pair().unwrap();
        let (arrived, channel) = (Flag::default(), Chan::new(1));
        go!([arrived] move || (&near).read_exact(&mut [0]).map(|()| arrived.raise()));
        gopark_testkit::wait_parked(1);
        let writer =
            thread::spawn(move || (thread::sleep(30 * MILLI), far.write_all(&[1]).unwrap()));
        while !arrived.is_raised() {
            channel.send(());
            channel.recv();
        }
        writer.join().unwrap();
    });
}
