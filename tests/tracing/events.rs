//! Scheduler events through `tracing`. Subscribers are process-wide in effect, so each test has a
//! process of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{self, Arc, mpsc};
use std::thread;
use std::time::Duration;

use gopark::sync::Mutex;
use gopark::{Chan, Handle, Runtime, go, goroutine, time, yield_now};
use gopark_testkit::{
    build, isolated, panic_message, runtime, thread_count, wait_parked_in, wait_until,
};
use tracing::field::Field;
use tracing::subscriber::{set_global_default, with_default};
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{EnvFilter, Layer, registry};

use crate::support::ping_pong;

/// An event's fields, and its target.
type Fields = BTreeMap<&'static str, String>;

struct Listener<F>(F);

impl<S: Subscriber, F: Fn(Fields) + 'static> Layer<S> for Listener<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::from([("target", event.metadata().target().to_owned())]);
        event.record(&mut |field: &Field, value: &dyn Debug| {
            fields.insert(
                field.name(),
                format!("{value:?}").trim_matches('"').to_owned(),
            );
        });
        (self.0)(fields);
    }
}

fn listener(
    filter: &str,
    hear: impl Fn(Fields) + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync {
    registry().with(EnvFilter::new(filter)).with(Listener(hear))
}

#[derive(Clone, Default)]
struct Log(Arc<sync::Mutex<Vec<Fields>>>);

impl Log {
    fn listener(&self, filter: &str) -> impl Subscriber + Send + Sync {
        let log = self.clone();
        listener(filter, move |event| log.0.lock().unwrap().push(event))
    }

    fn global(filter: &str) -> Self {
        let log = Self::default();
        set_global_default(log.listener(filter)).unwrap();
        log
    }

    fn with(&self, field: &str, value: &str) -> Vec<Fields> {
        let events = self.0.lock().unwrap();
        events
            .iter()
            .filter(|event| event.get(field).is_some_and(|found| found == value))
            .cloned()
            .collect()
    }

    fn count(&self, message: &str) -> usize {
        self.with("message", message).len()
    }

    fn values(&self, field: &str) -> BTreeSet<String> {
        self.0
            .lock()
            .unwrap()
            .iter()
            .filter_map(|event| event.get(field).cloned())
            .collect()
    }
}

#[test]
fn a_goroutines_life_arrives_in_order_by_the_time_run_returns() {
    isolated(|| {
        let log = Log::global("gopark::goroutine=trace");
        let runtime = build(Runtime::builder().procs(1).max_threads(1).time_slice(None));
        let main = runtime.run(|| {
            let channel = Chan::new(0);
            let theirs = channel.clone();
            let child = goroutine::Builder::new().name("child").spawn(move || {
                theirs.recv();
                yield_now();
            });
            yield_now();
            channel.send(());
            child.join().unwrap();
            goroutine::id().to_string()
        });
        let life = log.with("name", "child");
        let messages: Vec<_> = life.iter().map(|event| &event["message"]).collect();
        assert_eq!(
            messages,
            [
                "spawn", "run", "park", "ready", "run", "yield", "run", "exit"
            ]
        );
        assert!(
            life.iter()
                .all(|event| event["target"] == format!("gopark::goroutine::{}", event["message"]))
        );
        assert!(
            life.iter()
                .all(|event| event["proc"] == "0" && event["thread"] == "gopark-0")
        );
        assert!(life.is_sorted_by_key(|event| event["time_ns"].parse::<u64>().unwrap()));
        assert_eq!([&life[0]["by"], &life[3]["by"]], [&main, &main]);
        assert_eq!(
            [&life[2]["reason"], &life[3]["queue"], &life[5]["reason"]],
            ["chan receive", "runnext", "voluntary"]
        );
        assert!(life[2]["site"].starts_with(file!()));
        assert_eq!(log.count("exit"), 2);
    });
}

#[test]
fn steals_handoffs_and_sleeping_threads_are_reported() {
    isolated(|| {
        let log = Log::global("gopark::sched=trace");
        runtime(2).run(|| {
            // Both Ps end up blocked, so one goroutine is stolen and one needs the monitor.
            let barrier = Arc::new(sync::Barrier::new(3));
            (0..2).for_each(|_| drop(go!([barrier] move || barrier.wait())));
            barrier.wait();
            time::sleep(Duration::from_millis(20));
        });
        assert_eq!(
            log.values("message"),
            ["relieve", "steal", "thread sleep", "thread wake"]
                .map(String::from)
                .into()
        );
        assert!(
            log.with("message", "steal")
                .iter()
                .all(|steal| steal["victim"] != steal["proc"] && steal["count"] != "0")
        );
    });
}

#[test]
fn a_starving_mutex_reports_its_queueing_handoff_and_modes() {
    isolated(|| {
        let log = Log::global("gopark::sync=trace");
        gopark::synctest::run(|| {
            let lock = Arc::new(Mutex::new(false));
            let mut held = lock.lock();
            go!([lock] move || *lock.lock() = true);
            while !*held {
                time::sleep(Duration::from_millis(2));
                drop(held);
                held = lock.lock();
            }
        });
        let expected = [
            "sema handoff",
            "sema queue",
            "starvation enter",
            "starvation exit",
        ];
        assert_eq!(log.values("message"), expected.map(String::from).into());
        assert_eq!(
            log.values("order"),
            ["fifo", "lifo"].map(String::from).into()
        );
    });
}

#[test]
fn a_filter_picks_single_kinds_and_what_nobody_wants_starts_no_thread() {
    isolated(|| {
        let parks = Log::default();
        with_default(parks.listener("gopark::goroutine::park=trace"), || {
            runtime(2).run(|| ping_pong(5))
        });
        assert_eq!(parks.values("message"), ["park".to_owned()].into());

        wait_until(|| thread_count() == 1);
        let others = Log::global("info,some_crate=trace");
        build(Runtime::builder().procs(1).max_threads(1)).run(|| {
            ping_pong(5);
            assert_eq!(thread_count(), 3, "the caller, the monitor and the worker");
        });
        assert!(others.values("message").is_empty());
    });
}

#[test]
fn a_filter_on_spans_leaves_events_above_its_level_off() {
    isolated(|| {
        Log::global("info,[request]=debug");
        build(Runtime::builder().procs(1).max_threads(1)).run(|| {
            ping_pong(5);
            assert_eq!(thread_count(), 3, "the caller, the monitor and the worker");
        });
    });
}

/// Counts how often it is asked about events, and leaves the answer to the layers under it.
struct Asked(&'static AtomicUsize);

impl<S: Subscriber> Layer<S> for Asked {
    fn enabled(&self, _: &tracing::Metadata<'_>, _: Context<'_, S>) -> bool {
        self.0.fetch_add(1, Relaxed);
        true
    }
}

#[test]
fn events_that_a_filter_keeps_refusing_are_seldom_offered() {
    static ASKED: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        let subscriber = listener("info,[request{id=7}]=debug", |_| ());
        set_global_default(subscriber.with(Asked(&ASKED))).unwrap();
        runtime(1).run(|| {
            // The delivery thread ends only when no event has come for a while.
            wait_until(|| {
                ping_pong(100);
                ASKED.load(Relaxed) > 0 && thread_count() == 2 + Handle::current().stats().threads
            });
        });
    });
}

#[test]
fn a_filter_that_stops_refusing_hears_events_again() {
    static IS_ON: AtomicBool = AtomicBool::new(false);
    isolated(|| {
        let log = Log::default();
        let switch = dynamic_filter_fn(|_, _| IS_ON.load(Relaxed));
        let subscriber = log.listener("gopark::goroutine::yield=trace").with(switch);
        set_global_default(subscriber).unwrap();
        let runtime = runtime(1);
        let refuse = || {
            IS_ON.store(false, Relaxed);
            runtime.run(|| (0..1000).for_each(|_| yield_now()));
            IS_ON.store(true, Relaxed);
        };

        // Not through `run`, which takes a fresh look at the subscriber.
        let yield_once = || runtime.handle().spawn(yield_now).join().unwrap();
        let heard = || log.with("reason", "voluntary").len();

        // At once if it says that it has changed, as a reload does.
        refuse();
        tracing::callsite::rebuild_interest_cache();
        yield_once();
        wait_until(|| heard() == 1);

        refuse();
        wait_until(|| {
            yield_once();
            heard() > 1
        });
    });
}

#[test]
fn each_run_reports_to_the_subscriber_that_is_in_scope_there() {
    isolated(|| {
        let runtime = runtime(2);
        let logs = [Log::default(), Log::default()];
        for log in &logs {
            with_default(log.listener("trace"), || {
                runtime.run(|| go!(|| tracing::info!("mine")).join().unwrap())
            });
        }
        assert_eq!(
            logs.map(|log| (log.count("spawn"), log.count("mine"))),
            [(2, 1); 2]
        );
    });
}

#[test]
fn a_subscriber_installed_by_the_main_goroutine_hears_the_rest() {
    isolated(|| {
        let log = runtime(2).run(|| {
            let log = Log::global("trace");
            ping_pong(5);
            log
        });
        assert_eq!((log.count("spawn"), log.count("exit")), (1, 2));
    });
}

#[test]
fn a_subscriber_may_take_a_lock_that_goroutines_park_with() {
    isolated(|| {
        static HEARD: Mutex<usize> = Mutex::new(0);
        set_global_default(listener("trace", |event| {
            *HEARD.lock() += usize::from(["mine", "exit"].contains(&&*event["message"]))
        }))
        .unwrap();
        for procs in [1, 2, 8] {
            runtime(procs).run(|| {
                let workers = [(); 8].map(|()| {
                    go!(|| for _ in 0..20 {
                        tracing::info!("mine");
                        let _held = HEARD.lock();
                        ping_pong(1);
                    })
                });
                workers
                    .into_iter()
                    .for_each(|worker| worker.join().unwrap());
            });
        }
        // Each round logs once and ends a goroutine. Waiting for the lock mutes nobody.
        assert_eq!(*HEARD.lock(), 3 * (1 + 8 * (1 + 2 * 20)));
    });
}

#[test]
fn a_subscriber_that_sends_to_goroutines_does_not_feed_itself() {
    isolated(|| {
        for (procs, capacity) in [(1, 0), (2, 0), (8, 0), (1, 1000), (2, 1000)] {
            let (inbox, relay) = (Chan::<Fields>::new(capacity), Chan::<Fields>::new(0));
            let (log, runtime, sender) = (Log::default(), runtime(procs), inbox.clone());
            let (theirs, kept) = (relay.clone(), log.clone());
            runtime
                .handle()
                .spawn(move || inbox.into_iter().for_each(|event| theirs.send(event)));
            runtime.handle().spawn(move || {
                relay
                    .into_iter()
                    .for_each(|event| kept.0.lock().unwrap().push(event))
            });
            wait_parked_in(&runtime.handle(), 2);
            with_default(listener("trace", move |event| sender.send(event)), || {
                runtime.run(|| ping_pong(20))
            });

            // The delivery thread ends only when no event has come for a while.
            wait_until(|| thread_count() == 2 + runtime.handle().stats().threads);
            wait_parked_in(&runtime.handle(), 2);
            assert_eq!(log.count("exit"), 2);
            assert!(
                (20..100).contains(&log.count("park")),
                "{}",
                log.count("park")
            );
        }
    });
}

#[test]
fn a_subscriber_that_falls_behind_is_told_how_much_it_missed() {
    isolated(|| {
        static RUNS: AtomicUsize = AtomicUsize::new(0);
        static DROPPED: AtomicUsize = AtomicUsize::new(0);
        let (release, gate) = mpsc::channel::<()>();
        let gate = sync::Mutex::new(gate);
        let hear = move |event: Fields| {
            let _ = gate.lock().unwrap().recv();
            match event.get("count") {
                Some(count) => DROPPED.fetch_add(count.parse().unwrap(), Relaxed),
                None => RUNS.fetch_add(1, Relaxed),
            };
        };
        set_global_default(listener(
            "gopark::goroutine::run=trace,gopark::dropped=warn",
            hear,
        ))
        .unwrap();
        let switches = runtime(1).run(move || {
            // More than a full batch that is being delivered and a full queue behind it.
            (0..300_000).for_each(|_| yield_now());
            drop(release);
            Handle::current().stats().switches as usize
        });
        wait_until(|| RUNS.load(Relaxed) + DROPPED.load(Relaxed) == switches);
        assert!(DROPPED.load(Relaxed) > 0);
    });
}

#[test]
fn a_subscriber_that_is_stuck_for_good_hides_no_deadlock_and_holds_up_no_drop() {
    isolated(|| {
        let unread = Chan::new(0);
        set_global_default(listener("trace", move |event| unread.send(event))).unwrap();
        let report = panic_message(|| runtime(2).run(|| Chan::new(0).send(())));
        assert!(report.contains("deadlock"));
    });
}

#[test]
fn the_delivery_thread_survives_a_panic_and_ends_with_the_runtime() {
    isolated(|| {
        static SAW_EXIT: AtomicBool = AtomicBool::new(false);
        let alive = Arc::new(());
        let held = Arc::clone(&alive);
        let hear = move |event: Fields| {
            let _held = &held;
            assert!(event["message"] != "spawn", "on purpose");
            SAW_EXIT.fetch_or(
                event["message"] == "exit" && thread::current().name() == Some("gopark-events"),
                Relaxed,
            );
        };
        with_default(listener("trace", hear), || {
            runtime(2).run(|| drop(go!(|| Chan::new(0).send(()))))
        });
        assert!(SAW_EXIT.load(Relaxed));
        assert_eq!(
            Arc::strong_count(&alive),
            1,
            "the runtime has kept the subscriber"
        );
        wait_until(|| thread_count() == 1);
    });
}
