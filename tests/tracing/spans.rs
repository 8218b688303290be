//! Spans follow goroutines. Each test has a process of its own, as in `events`.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering::Relaxed};
use std::sync::{self, Arc};
use std::time::Duration;
use std::{io, mem, thread};

use gopark::sync::Mutex;
use gopark::{Chan, Handle, blocking, go, lock_os_thread, synctest, time, yield_now};
use gopark_testkit::{isolated, run_serial, runtime, wait_until};
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::{set_global_default, with_default};
use tracing::{Event, Metadata, Span, Subscriber, dispatcher, info, info_span, instrument};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, Registry, registry};

use crate::support::ping_pong;

static OPEN: AtomicIsize = AtomicIsize::new(0);
static ENTERED: AtomicIsize = AtomicIsize::new(0);

/// Counts spans, and calls its function in every callback.
struct Ledger(fn());

impl<S: Subscriber> Layer<S> for Ledger {
    fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        (self.0)();
        OPEN.fetch_add(1, Relaxed);
    }

    fn on_enter(&self, _: &Id, _: Context<'_, S>) {
        (self.0)();
        ENTERED.fetch_add(1, Relaxed);
    }

    fn on_exit(&self, _: &Id, _: Context<'_, S>) {
        (self.0)();
        ENTERED.fetch_sub(1, Relaxed);
    }

    fn on_close(&self, _: Id, _: Context<'_, S>) {
        OPEN.fetch_sub(1, Relaxed);
    }

    fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
        (self.0)();
    }
}

fn ledger(callback: fn()) -> impl Subscriber + Send + Sync {
    registry().with(LevelFilter::INFO).with(Ledger(callback))
}

#[track_caller]
fn assert_all_closed() {
    assert_eq!((OPEN.load(Relaxed), ENTERED.load(Relaxed)), (0, 0));
}

/// The names of the current span and its parents, outermost first.
#[inline(never)]
fn scope() -> Vec<&'static str> {
    let Some(id) = current() else {
        return Vec::new();
    };
    dispatcher::get_default(|dispatch| {
        let span = dispatch
            .downcast_ref::<Registry>()
            .unwrap()
            .span(&id)
            .unwrap();
        span.scope().from_root().map(|span| span.name()).collect()
    })
}

#[inline(never)]
fn current() -> Option<Id> {
    Span::current().id()
}

#[inline(never)]
fn thread_id() -> thread::ThreadId {
    thread::current().id()
}

/// Stops in every way, checks its spans each time, and returns whether it changed threads.
#[instrument]
fn request(rounds: usize) -> bool {
    let (mine, mut threads) = (current(), HashSet::new());
    for round in 0..rounds {
        let step = info_span!("step").entered();
        match round % 4 {
            0 => yield_now(),
            1 => time::sleep(Duration::from_micros(50)),
            2 => ping_pong(2),
            _ => blocking(thread::yield_now),
        }
        info!("logged");
        assert_eq!(
            (current(), scope()),
            (step.id(), vec!["server", "request", "step"])
        );
        drop(step);
        assert_eq!(current(), mine);
        threads.insert(thread_id());
    }
    threads.len() > 1
}

/// Returns whether any request changed threads.
fn serve(requests: usize, rounds: usize) -> bool {
    let bystander = go!(|| for _ in 0..200 {
        assert_eq!(current(), None);
        yield_now();
    });
    let requests: Vec<_> =
        info_span!("server").in_scope(|| (0..requests).map(|_| go!(request(rounds))).collect());
    bystander.join().unwrap();
    requests
        .into_iter()
        .fold(false, |moved, request| moved | request.join().unwrap())
}

#[test]
fn instrumented_functions_keep_their_spans_across_parks_and_threads() {
    isolated(|| {
        set_global_default(ledger(|| ())).unwrap();
        for procs in [1, 2, 8] {
            runtime(procs).run(|| {
                while !serve(50, 8) {
                    // Stale addresses may keep every request on its thread, unless that blocks.
                    go!(|| (yield_now(), thread::sleep(Duration::from_millis(60))));
                }
            });
            assert_all_closed();
        }
    });
}

#[test]
fn spans_follow_goroutines_under_a_scoped_subscriber_and_under_synctest() {
    isolated(|| {
        with_default(ledger(|| ()), || {
            runtime(2).run(|| serve(20, 8));
            synctest::explore(10, || _ = serve(3, 4));
        });
        assert_all_closed();
    });
}

#[test]
fn goroutines_start_in_the_span_of_the_thread_that_spawns_them() {
    isolated(|| {
        set_global_default(ledger(|| ())).unwrap();
        let runtime = runtime(2);
        info_span!("outer").in_scope(|| {
            assert_eq!(runtime.run(|| go!(scope).join().unwrap()), ["outer"]);
            assert_eq!(runtime.handle().spawn(scope).join().unwrap(), ["outer"]);
            assert_eq!(synctest::run(scope), ["outer"]);
        });
        assert_all_closed();
        assert!(runtime.run(scope).is_empty());
    });
}

#[test]
fn spans_that_are_entered_twice_or_unrelated_are_restored() {
    isolated(|| {
        set_global_default(ledger(|| ())).unwrap();
        run_serial(|| {
            let (a, b) = (info_span!("a"), info_span!(parent: None, "b"));
            let bystander = go!(|| assert_eq!(current(), None));
            let (first_a, in_b, second_a) = (a.enter(), b.enter(), a.enter());
            bystander.join().unwrap();
            drop(second_a);
            assert_eq!(current(), b.id());
            drop(in_b);
            yield_now();
            assert_eq!(current(), a.id());
            drop(first_a);
            assert_eq!(current(), None);
        });
        assert_all_closed();
    });
}

#[test]
fn a_panic_a_leaked_guard_and_a_locked_thread_leave_no_span_behind() {
    isolated(|| {
        set_global_default(ledger(|| ())).unwrap();
        run_serial(|| {
            let faulty = || {
                let _span = info_span!("faulty").entered();
                gopark::defer!(yield_now());
                panic!("on purpose");
            };
            go!(faulty).join().unwrap_err();
            let leaky = info_span!("leaky");
            go!([leaky] move || mem::forget(leaky.enter()))
                .join()
                .unwrap();
            assert_eq!(current(), None);

            let _span = info_span!("pinned").entered();
            let pin = lock_os_thread();
            ping_pong(2);
            drop(pin);
            ping_pong(2);
            assert_eq!(scope(), ["pinned"]);
        });
        assert_all_closed();
    });
}

#[test]
fn parked_goroutines_in_spans_hold_no_threads() {
    isolated(|| {
        set_global_default(ledger(|| ())).unwrap();
        run_serial(|| {
            let (_span, gate) = (info_span!("crowd").entered(), Chan::<()>::new(0));
            (0..1000).for_each(|_| drop(go!([gate] move || gate.recv())));
            gopark_testkit::wait_parked(1000);
            assert!(Handle::current().stats().threads < 100);
        });
    });
}

#[test]
fn a_subscriber_may_take_a_gopark_lock_to_enter_and_exit() {
    isolated(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        set_global_default(ledger(|| {
            let _held = LOCK.lock();
            yield_now();
        }))
        .unwrap();
        for procs in [1, 2, 8] {
            runtime(procs).run(|| serve(6, 4));
            assert_all_closed();
        }
    });
}

#[test]
fn a_log_writer_may_park_on_a_channel() {
    struct Writer(Chan<String>);

    impl io::Write for Writer {
        fn write(&mut self, line: &[u8]) -> io::Result<usize> {
            self.0.send(String::from_utf8_lossy(line).into_owned());
            Ok(line.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    isolated(|| {
        let lines = Chan::new(0);
        let sender = lines.clone();
        tracing_subscriber::fmt()
            .with_writer(move || Writer(sender.clone()))
            .init();
        runtime(4).run(move || {
            for id in 0..8 {
                go!(move || info_span!("job", id)
                    .in_scope(|| (0..20).for_each(|_| info!("from {id}"))));
            }
            for line in lines.into_iter().take(8 * 20) {
                let id = line.trim_end().chars().last().unwrap();
                assert!(line.contains(&format!("INFO job{{id={id}}}: ")), "{line}");
            }
        });
    });
}

#[test]
fn a_subscriber_that_ignores_exits_does_not_hang_the_scheduler() {
    static EXITS: AtomicUsize = AtomicUsize::new(0);

    #[derive(Default)]
    struct Sticky(sync::OnceLock<&'static Metadata<'static>>);

    impl Subscriber for Sticky {
        fn enabled(&self, metadata: &Metadata<'_>) -> bool {
            metadata.is_span()
        }

        fn new_span(&self, span: &Attributes<'_>) -> Id {
            self.0.get_or_init(|| span.metadata());
            Id::from_u64(1)
        }

        fn current_span(&self) -> tracing_core::span::Current {
            let current = |metadata| tracing_core::span::Current::new(Id::from_u64(1), metadata);
            self.0
                .get()
                .copied()
                .map_or_else(tracing_core::span::Current::none, current)
        }

        fn exit(&self, _: &Id) {
            EXITS.fetch_add(1, Relaxed);
        }

        fn enter(&self, _: &Id) {}
        fn record(&self, _: &Id, _: &Record<'_>) {}
        fn record_follows_from(&self, _: &Id, _: &Id) {}
        fn event(&self, _: &Event<'_>) {}
    }

    isolated(|| {
        set_global_default(Arc::new(Sticky::default())).unwrap();
        runtime(2).run(|| info_span!("stuck").in_scope(|| ping_pong(10)));
        assert!(EXITS.load(Relaxed) > 10);
    });
}

/// Takes no events, and calls its function in `current_span`.
struct Deaf(fn());

impl Subscriber for Deaf {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::OFF)
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn current_span(&self) -> tracing_core::span::Current {
        (self.0)();
        tracing_core::span::Current::none()
    }

    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
}

#[test]
fn a_run_adopts_a_subscriber_that_was_made_silent_before_the_first_runtime() {
    isolated(|| {
        let dispatch = tracing::Dispatch::new(Deaf(|| ()));
        let runtime = runtime(1);
        let is_adopted = || dispatcher::get_default(|dispatch| dispatch.is::<Deaf>());
        assert!(dispatcher::with_default(&dispatch, || runtime.run(is_adopted)));
    });
}

#[test]
fn a_panic_in_current_span_does_not_bring_the_scheduler_down() {
    static FUSE: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        set_global_default(Deaf(|| assert!(FUSE.swap(0, Relaxed) == 0, "blown"))).unwrap();
        runtime(1).run(|| {
            FUSE.store(1, Relaxed);
            time::sleep(Duration::from_millis(1));
            yield_now();
            assert_eq!(FUSE.load(Relaxed), 0);
        });
    });
}

#[test]
fn a_subscriber_that_blocks_as_a_sleepers_span_is_exited_stalls_no_other_goroutine() {
    static BLOCK_NEXT: AtomicBool = AtomicBool::new(false);
    static IS_BLOCKED: AtomicBool = AtomicBool::new(false);
    fn block_if_asked() {
        if BLOCK_NEXT.swap(false, Relaxed) {
            IS_BLOCKED.store(true, Relaxed);
            while IS_BLOCKED.load(Relaxed) {
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
    isolated(|| {
        set_global_default(ledger(block_if_asked)).unwrap();
        let runtime = runtime(1);
        let sleeper = runtime.handle().spawn(|| {
            let _span = info_span!("sleeper").entered();
            // The first switch in a span only probes the subscriber.
            yield_now();
            time::sleep(Duration::from_millis(1));
            BLOCK_NEXT.store(true, Relaxed);
            time::sleep(Duration::from_millis(1));
        });
        wait_until(|| IS_BLOCKED.load(Relaxed));
        runtime.run(|| IS_BLOCKED.store(false, Relaxed));
        sleeper.join().unwrap();
    });
}
