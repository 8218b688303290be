//! Fields and subscribers that log, park or panic. Each test has a process of its own, as
//! in `events`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{self, Arc};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{fmt, io};

use gopark::sync::Mutex;
use gopark::{go, time, yield_now};
use gopark_testkit::{isolated, runtime};
use tracing::field::{Empty, display};
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::{set_global_default, with_default};
use tracing::{Event, Metadata, Span, Subscriber, debug, info, info_span, warn};
use tracing_core::span::Current;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, registry};

use crate::support::ping_pong;

/// Calls its function, and displays as `shown`.
struct Shown<F>(F);

impl<F: Fn()> fmt::Display for Shown<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0)();
        f.write_str("shown")
    }
}

/// Keeps the lines that are written to it.
#[derive(Clone, Default)]
struct Lines(Arc<sync::Mutex<Vec<String>>>);

impl Lines {
    /// Those of a global subscriber that times spans, and so locks one to enter or exit it.
    fn global() -> Self {
        let lines = Self::default();
        let writer = lines.clone();
        tracing_subscriber::fmt()
            .with_span_events(FmtSpan::CLOSE)
            .with_writer(move || writer.clone())
            .init();
        lines
    }

    fn count(&self, text: &str) -> usize {
        let lines = self.0.lock().unwrap();
        lines.iter().filter(|line| line.contains(text)).count()
    }
}

impl io::Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line).into_owned();
        self.0.lock().unwrap().push(text);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn nap() {
    time::sleep(Duration::from_micros(50));
}

#[inline(never)]
fn thread_id() -> ThreadId {
    thread::current().id()
}

fn crowd(count: usize, f: fn()) {
    let all: Vec<_> = (0..count).map(|_| go!(f)).collect();
    all.into_iter().for_each(|one| one.join().unwrap());
}

#[test]
fn a_call_site_that_is_first_reached_inside_an_event_prints_later_on() {
    fn on_a_goroutine() {
        warn!("of a goroutine");
    }
    fn on_a_thread() {
        warn!("of a thread");
    }
    fn span() {
        info_span!("late").in_scope(|| ());
    }
    isolated(|| {
        let (lines, runtime) = (Lines::global(), runtime(2));
        runtime.run(|| info!("{} {}", Shown(on_a_goroutine), Shown(span)));
        info!("{}", Shown(on_a_thread));
        let counts = || ["of a goroutine", "of a thread", "late"].map(|text| lines.count(text));
        let before = counts();
        // Not through `run`, which might set the call sites right again.
        let again = || [on_a_goroutine, on_a_thread, span].map(|log| log());
        runtime.handle().spawn(again).join().unwrap();
        assert_eq!(counts(), before.map(|count| count + 1));
    });
}

#[test]
fn a_field_that_parks_costs_no_other_event_a_layer() {
    fn parks() -> u8 {
        yield_now();
        nap();
        1
    }
    fn log() {
        for _ in 0..5 {
            debug!(field = parks(), "detail");
            info!(field = %Shown(nap), "news");
            tracing::debug_span!("step", field = parks()).in_scope(|| info!("within"));
        }
    }
    isolated(|| {
        let (terse, wordy) = (Lines::default(), Lines::default());
        let layer = |lines: &Lines, level: LevelFilter| {
            let lines = lines.clone();
            let layer = tracing_subscriber::fmt::layer().with_writer(move || lines.clone());
            layer.with_filter(level)
        };
        let layers = layer(&terse, LevelFilter::INFO).and_then(layer(&wordy, LevelFilter::DEBUG));
        set_global_default(registry().with(layers)).unwrap();
        for procs in [1, 2, 8] {
            runtime(procs).run(|| crowd(8, log));
        }
        let counts = |lines: &Lines| ["news", "within"].map(|text| lines.count(text));
        assert_eq!([counts(&terse), counts(&wordy)], [[120; 2]; 2]);
        assert_eq!(wordy.count("detail"), 120);
    });
}

#[test]
fn a_display_that_parks_may_hold_a_span_that_others_enter() {
    isolated(|| {
        let lines = Lines::global();
        for procs in [1, 2, 8] {
            runtime(procs).run(|| {
                let span = info_span!("shared", value = Empty);
                let others = span.in_scope(|| go!(|| crowd(4, || (0..20).for_each(|_| nap()))));
                for _ in 0..5 {
                    nap();
                    span.record("value", display(Shown(nap)));
                }
                others.join().unwrap();
            });
        }
        assert_eq!(lines.count("shared{value=shown"), 3);
    });
}

/// Keeps all that it knows behind a gopark lock.
#[derive(Default)]
struct Locking {
    entered: Arc<Mutex<HashMap<ThreadId, Vec<Id>>>>,
    metadata: sync::OnceLock<&'static Metadata<'static>>,
    spans: AtomicU64,
}

impl Subscriber for Locking {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span()
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        self.metadata.get_or_init(|| span.metadata());
        Id::from_u64(self.spans.fetch_add(1, Relaxed) + 1)
    }

    fn enter(&self, id: &Id) {
        let mut entered = self.entered.lock();
        entered.entry(thread_id()).or_default().push(id.clone());
    }

    fn exit(&self, _: &Id) {
        self.entered.lock().entry(thread_id()).or_default().pop();
    }

    fn current_span(&self) -> Current {
        let entered = self.entered.lock();
        match entered.get(&thread_id()).and_then(|ids| ids.last()) {
            Some(id) => Current::new(id.clone(), self.metadata.get().unwrap()),
            None => Current::none(),
        }
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
}

#[test]
fn a_subscriber_may_take_a_gopark_lock_to_tell_the_current_span() {
    isolated(|| {
        let subscriber = Locking::default();
        let state = Arc::clone(&subscriber.entered);
        set_global_default(subscriber).unwrap();
        for procs in [1, 2, 8] {
            let state = Arc::clone(&state);
            runtime(procs).run(move || {
                let held = state.lock();
                nap();
                drop(held);
                crowd(6, || {
                    assert_eq!(Span::current().id(), None);
                    let span = info_span!("job").entered();
                    ping_pong(3);
                    assert_eq!(Span::current().id(), span.id());
                });
            });
        }
    });
}

/// Panics where it is told to.
struct Brittle {
    in_clone_span: bool,
    in_drop: bool,
    metadata: sync::OnceLock<&'static Metadata<'static>>,
}

impl Subscriber for Brittle {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span()
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        self.metadata.get_or_init(|| span.metadata());
        Id::from_u64(1)
    }

    fn current_span(&self) -> Current {
        let current = |&metadata| Current::new(Id::from_u64(1), metadata);
        self.metadata.get().map_or_else(Current::none, current)
    }

    fn clone_span(&self, id: &Id) -> Id {
        assert!(!self.in_clone_span, "on purpose");
        id.clone()
    }

    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn event(&self, _: &Event<'_>) {}
}

impl Drop for Brittle {
    fn drop(&mut self) {
        assert!(!self.in_drop, "on purpose");
    }
}

#[test]
fn a_subscriber_that_panics_as_it_is_dropped_takes_no_worker_along() {
    isolated(|| {
        let runtime = runtime(1);
        for round in 0..3 {
            let brittle = Brittle {
                in_clone_span: false,
                in_drop: true,
                metadata: sync::OnceLock::new(),
            };
            assert_eq!(with_default(brittle, || runtime.run(move || round)), round);
        }
    });
}

#[test]
fn a_subscriber_that_panics_during_a_spawn_loses_no_goroutine() {
    isolated(|| {
        let brittle = Brittle {
            in_clone_span: true,
            in_drop: false,
            metadata: sync::OnceLock::new(),
        };
        set_global_default(brittle).unwrap();
        runtime(1).run(|| {
            let _span = info_span!("parent");
            assert_eq!(go!(|| 7).join().unwrap(), 7);
        });
    });
}
