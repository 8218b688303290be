//! A tracer with no runtime: events in, files and `tracing` events out.

use std::cell::Cell;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::{fs, io};

use gopark_trace::{
    Clock, Event, EventKind, GoroutineInfo, ProcId, Serial, Settings, Source, Tracer, WaitReason,
};
use serde_json::{Value, json};
use tracing::{Metadata, span};

/// A clock that moves a microsecond at each reading, and one goroutine that was there all along.
#[derive(Default)]
struct Script {
    nanos: Cell<u64>,
}

impl Source for Script {
    fn now(&self) -> u64 {
        self.nanos.update(|nanos| nanos + 1000);
        self.nanos.get()
    }

    fn has_shut_down(&self) -> bool {
        false
    }

    fn goroutines(&self) -> Vec<GoroutineInfo> {
        vec![GoroutineInfo {
            id: Serial::new(1),
            name: Some("early".into()),
            spawn_site: Some(Location::caller()),
            waiting: Some((WaitReason::Sleep, Location::caller())),
        }]
    }
}

fn tracer(limit: usize) -> Tracer {
    let settings = Settings {
        path: None,
        limit,
        clock: Clock::Real,
        procs: 1,
    };
    Tracer::new(settings, 0, 0).unwrap()
}

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

/// The three events in the life of goroutine 2.
fn play(tracer: &Tracer, script: &Script, name: &str) {
    let (goroutine, site) = (Serial::new(2), Location::caller());
    for kind in [
        EventKind::Spawn { goroutine, site },
        EventKind::Run { goroutine },
        EventKind::Exit {
            goroutine,
            panicked: false,
        },
    ] {
        tracer.report(
            script,
            Event::new(kind, None, Some(ProcId::FIRST)),
            Some(name),
            false,
        );
    }
}

/// Records `play` to a file, and returns its text with the counts of kept and dropped events.
fn record(file: &str, limit: usize, name: &str) -> (String, u64, u64) {
    let (tracer, script) = (tracer(limit), Script::default());
    tracer.start(&script, &path(file)).unwrap();
    play(&tracer, &script, name);
    let summary = tracer.stop(&script).unwrap();
    (
        fs::read_to_string(summary.path).unwrap(),
        summary.events,
        summary.dropped_events,
    )
}

#[test]
fn events_become_a_run_in_a_json_trace() {
    let (text, events, dropped) = record("run.json", 100, "worker");
    assert_eq!((events, dropped), (3, 0));
    let trace: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(trace["otherData"]["version"], 1);
    assert_eq!(trace["goroutines"][0]["waiting"]["reason"], "sleep");
    let events = trace["traceEvents"].as_array().unwrap();
    let runs: Vec<_> = events.iter().filter(|event| event["ph"] == "X").collect();
    assert_eq!(runs.len(), 1);
    assert_eq!(
        json!([
            runs[0]["name"],
            runs[0]["ts"].as_f64(),
            runs[0]["dur"].as_f64(),
            runs[0]["args"]["stop"]
        ]),
        json!(["G2 worker", 2.0, 1.0, "exit"])
    );
}

#[test]
fn events_past_the_limit_are_counted() {
    let (_, events, dropped) = record("limit.json", 2, "worker");
    assert_eq!((events, dropped), (2, 1));
}

#[test]
fn a_name_stays_text_in_the_page() {
    let (page, ..) = record("page.html", 100, "</script><b>bold");
    assert!(page.contains("bold") && !page.contains("<b>bold"));
}

#[test]
fn there_is_one_recording_at_a_time() {
    let (tracer, script) = (tracer(100), Script::default());
    assert_eq!(
        tracer.stop(&script).unwrap_err().kind(),
        io::ErrorKind::InvalidInput
    );
    tracer.start(&script, &path("first.json")).unwrap();
    let second = tracer.start(&script, &path("second.json"));
    assert_eq!(second.unwrap_err().kind(), io::ErrorKind::AlreadyExists);
}

struct Targets(mpsc::Sender<&'static str>);

impl tracing::Subscriber for Targets {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() != "gopark::goroutine::run"
    }

    fn event(&self, event: &tracing::Event<'_>) {
        self.0.send(event.metadata().target()).unwrap();
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[test]
fn a_subscriber_gets_the_events_that_it_wants_in_order() {
    let (sender, targets) = mpsc::channel();
    let tracer = tracing::subscriber::with_default(Targets(sender), || tracer(100));
    let script = Script::default();
    play(&tracer, &script, "worker");
    tracer.close(&script).unwrap();
    assert_eq!(
        targets.try_iter().collect::<Vec<_>>(),
        ["gopark::goroutine::spawn", "gopark::goroutine::exit"]
    );
}
