//! A tracer with no runtime: events in, files and `tracing` events out.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io, thread};

use gopark_trace::{
    Activity, Clock, DeadlockInfo, Event, EventKind, Function, GoroutineInfo, ProcId, Serial,
    Settings, Source, Subject, Tracer, WaitReason,
};
use serde_json::{Value, json};
use tracing::{Metadata, span};

/// A clock that moves a microsecond at each reading, and one goroutine that was there all along.
#[derive(Default)]
struct Script {
    nanos: Cell<u64>,
    deadlocks: Option<Vec<DeadlockInfo>>,
    warnings: RefCell<Vec<String>>,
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
            identity: subject("early").into(),
            activity: Activity::Waiting(WaitReason::Sleep, Location::caller()),
        }]
    }

    fn deadlocks(&self) -> Option<Vec<DeadlockInfo>> {
        self.deadlocks.clone()
    }

    fn warn(&self, message: &str) {
        self.warnings.borrow_mut().push(message.to_owned());
    }
}

fn subject(name: &str) -> Subject<'_> {
    Subject {
        name: Some(name),
        function: Function::new(|| "shop::work"),
        spawn_site: Location::caller(),
    }
}

fn tracer(limit: usize) -> Tracer {
    let settings = Settings {
        path: None,
        window: None,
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
            &Event::new(kind, None, Some(ProcId::FIRST)),
            Some(subject(name)),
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

fn snapshot(tracer: &Tracer, script: &Script, file: &str) -> Value {
    tracer.snapshot(script, &path(file)).unwrap();
    serde_json::from_slice(&fs::read(path(file)).unwrap()).unwrap()
}

#[test]
fn deadlocks_are_written_as_text() {
    let description = "</script>\n\"G1\" waits for itself";
    let script = Script {
        deadlocks: Some(vec![DeadlockInfo {
            description: description.into(),
            goroutines: vec![Serial::new(1)],
        }]),
        ..Script::default()
    };
    let tracer = tracer(100);
    tracer
        .start_flight_recorder(&script, Duration::MAX)
        .unwrap();
    assert_eq!(
        snapshot(&tracer, &script, "deadlock.json")["otherData"]["deadlocks"],
        json!([{"goroutines": [1], "description": description}])
    );
    let page = String::from_utf8(tracer.last_page(&script, Duration::MAX).unwrap()).unwrap();
    assert!(page.contains("waits for itself") && !page.contains("</script>\\u000a"));
}

#[test]
fn the_flight_recorder_keeps_exactly_its_window() {
    let (tracer, script) = (tracer(100_000), Script::default());
    tracer
        .start_flight_recorder(&script, Duration::from_micros(301))
        .unwrap();
    (0..5000).for_each(|_| play(&tracer, &script, "worker"));
    let header = &snapshot(&tracer, &script, "window.json")["otherData"];
    assert_eq!(
        json!([header["duration_ns"], header["lost_ns"]]),
        json!([301_000, 0])
    );
    // Of the 302 readings of the clock, the snapshot took two, and each of up to four new generations one.
    assert!((296..=300).contains(&header["events"].as_u64().unwrap()));
    assert!(script.warnings.borrow().is_empty());
}

#[test]
fn a_flight_recorder_that_is_short_of_room_keeps_the_latest_events_and_says_so_once() {
    for limit in [1, 7, 100, 4000] {
        let (tracer, script) = (tracer(limit), Script::default());
        tracer
            .start_flight_recorder(&script, Duration::MAX)
            .unwrap();
        for round in 0..2 {
            (0..2000).for_each(|_| play(&tracer, &script, "worker"));
            play(&tracer, &script, &format!("last {round}"));
            let trace = snapshot(&tracer, &script, "short.json");
            let [events, lost] = ["events", "lost_ns"].map(|key| trace["otherData"][key].as_u64());
            assert!((limit / 8..=limit).contains(&(events.unwrap() as usize)) && lost > Some(0));
            if limit > 7 {
                assert_eq!(trace["goroutines"][1]["name"], format!("last {round}"));
            }
        }
        assert_eq!(script.warnings.borrow().len(), 1);
    }
}

thread_local!(static ALLOCATED: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it leaves the work to `System`, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: by the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: by the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[test]
fn a_thread_that_takes_over_the_flight_recorder_reuses_its_memory() {
    const LIMIT: usize = 50_000;
    let tracer = tracer(LIMIT);
    tracer
        .start_flight_recorder(&Script::default(), Duration::MAX)
        .unwrap();
    let fill = || {
        let (script, event) = (
            Script::default(),
            Event::new(EventKind::ThreadWake, None, None),
        );
        (0..2 * LIMIT).for_each(|_| tracer.report(&script, &event, None));
        ALLOCATED.get()
    };
    let [first, second] =
        [(); 2].map(|()| thread::scope(|scope| scope.spawn(fill).join().unwrap()));
    assert!(second < first / 3, "{first} bytes, and then {second}");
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
