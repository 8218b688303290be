//! The flight recorder, snapshots, and pages in memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, BufRead, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{env, thread};

use gopark::{Chan, Handle, Runtime, go, goroutine, synctest, time};
use gopark_runtime::plumbing::recording::{last_page, next_page};
use gopark_testkit::{
    build, in_child_with, isolated, panic_message, resident_bytes, run_with, runtime, wait_parked,
    wait_until, watchdog,
};
use serde_json::Value;

use crate::support::{Folder, Trace, ping_pong};

const HOUR: Duration = Duration::from_secs(3600);

fn named(name: &str) -> goroutine::Builder {
    goroutine::Builder::new().name(name)
}

fn snapshot(folder: &Folder) -> Trace {
    let path = folder.join("snapshot.json");
    let summary = Handle::current().snapshot_trace(&path).unwrap();
    let trace = Trace::read(path);
    assert_eq!(trace.header()["events"], summary.events);
    trace
}

fn knows(trace: &Trace, name: &str) -> bool {
    let goroutines = trace.0["goroutines"].as_array().unwrap();
    goroutines.iter().any(|goroutine| goroutine["name"] == name)
}

#[test]
fn a_snapshot_has_the_window_and_knows_who_was_there_before_it() {
    fn never() {
        Chan::new(0).send(());
    }
    synctest::run(|| {
        let folder = Folder::new();
        Handle::current()
            .start_flight_recorder(Duration::from_secs(10))
            .unwrap();
        let (wake, end) = (Chan::new(0), Chan::<()>::new(0));
        named("long gone").spawn(|| ());
        let (theirs, its_end) = (wake.clone(), end.clone());
        named("woken").spawn(move || theirs.recv());
        named("parked").spawn(move || its_end.recv());
        for _ in 0..60 {
            time::sleep(Duration::from_secs(1));
            ping_pong(2);
        }
        wake.send(());
        synctest::wait();

        let trace = snapshot(&folder);
        assert_eq!(trace.header()["duration_ns"], 10_000_000_000u64);
        assert_eq!(trace.instants("spawn").len(), 10);
        assert!(!knows(&trace, "long gone"));
        for name in ["woken", "parked"] {
            let goroutine = trace.goroutine(name);
            assert_eq!(goroutine["waiting"]["reason"], "chan receive");
            assert!(
                goroutine["spawn_site"]
                    .as_str()
                    .unwrap()
                    .contains("flight.rs")
            );
        }
        assert_eq!(trace.runs_of("woken")[0]["args"]["stop"], "exit");
        assert!(trace.runs_of("parked").is_empty());
        end.close();
    });
    run_with(Runtime::builder(), || {
        Handle::current().start_flight_recorder(HOUR).unwrap();
        gopark::spawn(never);
        wait_parked(1);
        let trace = snapshot(&Folder::new());
        let is_it = |run: &&Value| run["name"].as_str().unwrap().ends_with("::never");
        assert!(trace.events("X").iter().any(is_it));
    });
}

#[test]
fn snapshots_under_load_are_whole() {
    for procs in [1, 2, 8] {
        run_with(Runtime::builder().procs(procs).trace_limit(3000), || {
            let (folder, stop) = (Folder::new(), Arc::new(AtomicBool::new(false)));
            named("parked").spawn(|| Chan::new(0).send(()));
            wait_parked(1);
            Handle::current().start_flight_recorder(HOUR).unwrap();
            let load =
                [(); 4].map(|()| go!([stop] move || while !stop.load(Relaxed) { ping_pong(20) }));
            let switches = || Handle::current().stats().switches;
            for _ in 0..3 {
                let enough = switches() + 1500;
                wait_until(|| switches() > enough);
                let trace = snapshot(&folder);
                assert!(trace.header()["events"].as_u64() <= Some(3000));
                assert!(trace.header()["lost_ns"].as_u64() > Some(0));
                assert_eq!(trace.goroutine("parked")["waiting"]["reason"], "chan send");
                trace.assert_every_later_run_has_a_cause();
            }
            stop.store(true, Relaxed);
            load.into_iter().for_each(|worker| worker.join().unwrap());
        });
    }
}

#[test]
fn a_goroutine_that_ran_since_before_the_window_is_shown_running() {
    run_with(Runtime::builder().procs(2), || {
        let (folder, flags) = (Folder::new(), Arc::new([false; 2].map(AtomicBool::new)));
        let theirs = Arc::clone(&flags);
        let hog = named("hog").spawn(move || {
            theirs[0].store(true, Relaxed);
            while !theirs[1].load(Relaxed) {
                thread::yield_now();
            }
        });
        wait_until(|| flags[0].load(Relaxed));
        Handle::current().start_flight_recorder(HOUR).unwrap();
        let trace = snapshot(&folder);
        flags[1].store(true, Relaxed);
        hog.join().unwrap();
        let run = trace.runs_of("hog")[0];
        assert_eq!(
            trace.header()["duration_ns"],
            crate::support::nanos(&run["dur"])
        );
    });
}

#[test]
fn memory_is_bounded_while_threads_and_named_goroutines_come_and_go() {
    isolated(|| {
        let runtime = build(Runtime::builder().procs(2).trace_limit(5000));
        let (handle, name) = (runtime.handle(), "n".repeat(20_000));
        handle.start_flight_recorder(HOUR).unwrap();
        let churn = |rounds| {
            for _ in 0..rounds {
                let (handle, theirs) = (handle.clone(), name.clone());
                let spawn = move || handle.spawn(move || named(&theirs).spawn(|| ()).join());
                let thread = thread::Builder::new().name(name.clone()).spawn(spawn);
                thread.unwrap().join().unwrap().join().unwrap().unwrap();
            }
        };
        churn(100);
        let before = resident_bytes();
        // The names alone come to 36 MB.
        churn(600);
        let grown = resident_bytes().saturating_sub(before);
        assert!(grown < 4 << 20, "{grown} bytes");
    });
}

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it leaves the work to `System`, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: by the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: by the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[test]
fn the_heap_stays_near_the_limit_however_many_named_goroutines_have_ended() {
    const LIMIT: usize = 8000;
    isolated(|| {
        run_with(Runtime::builder().procs(4).trace_limit(LIMIT), || {
            let round = |number: usize| {
                named(&format!("job {number}")).spawn(|| ()).join().unwrap();
                ping_pong(number % 4);
                LIVE_BYTES.load(Relaxed)
            };
            let before = (0..500).map(round).max().unwrap();
            Handle::current().start_flight_recorder(HOUR).unwrap();
            // They fill it more than ten times.
            let grown = (0..4000).map(round).max().unwrap() - before;
            assert!((28 * LIMIT..84 * LIMIT).contains(&grown), "{grown} bytes");
        });
    });
}

#[test]
fn a_window_too_short_for_any_event_holds_nobody_up() {
    let work = || {
        let window = Duration::from_nanos(1);
        Handle::current().start_flight_recorder(window).unwrap();
        ping_pong(100);
        let page = last_page(&Handle::current(), HOUR).unwrap();
        assert!(String::from_utf8_lossy(&page).contains(r#""duration_ns":1,"#));
    };
    isolated(move || {
        run_with(Runtime::builder().procs(2), work);
        synctest::run(work);
    });
}

#[test]
fn a_trace_goes_on_after_a_snapshot_and_beside_the_flight_recorder() {
    run_with(Runtime::builder(), || {
        let (folder, handle) = (Folder::new(), Handle::current());
        let spawn = |name| named(name).spawn(|| ()).join().unwrap();
        let path = folder.join("whole.json");
        let error = handle.snapshot_trace(&path).unwrap_err();
        assert!(error.to_string().contains("GOPARK_TRACE_LAST") && !path.exists());

        handle.start_trace(&path).unwrap();
        spawn("first");
        assert!(knows(&snapshot(&folder), "first"));
        handle.snapshot_trace(&path).unwrap();
        assert!(knows(&Trace::read(&path), "first"));

        let start = |window| {
            handle
                .start_flight_recorder(window)
                .map_err(|error| error.kind())
        };
        assert_eq!(start(Duration::ZERO), Err(ErrorKind::InvalidInput));
        assert_eq!(
            (start(HOUR), start(HOUR)),
            (Ok(()), Err(ErrorKind::AlreadyExists))
        );
        spawn("second");
        handle.stop_trace().unwrap();
        spawn("third");
        let (whole, last) = (Trace::read(&path), snapshot(&folder));
        assert!(knows(&whole, "first") && knows(&whole, "second") && !knows(&whole, "third"));
        assert!(knows(&last, "second") && knows(&last, "third"));
    });
}

#[test]
fn the_variable_records_alone_and_writes_with_a_path() {
    let folder = Folder::new();
    let (own, path) = (folder.join("own.json"), folder.join("t.json"));
    let program = || {
        synctest::run(|| {
            named("early").spawn(|| ());
            time::sleep(HOUR);
            named("late").spawn(|| ()).join().unwrap();
            if let Ok(path) = env::var("SNAPSHOT") {
                Handle::current().snapshot_trace(path).unwrap();
            }
        });
    };
    let outcomes = [("SNAPSHOT", &own), ("GOPARK_TRACE", &path)].map(|(name, path)| {
        let variables = [
            ("GOPARK_TRACE_LAST", "1m30s"),
            (name, path.to_str().unwrap()),
        ];
        in_child_with(&variables, program)
    });
    for (outcome, path) in outcomes.iter().zip([own, path]) {
        outcome.assert_success();
        let trace = Trace::read(path);
        assert_eq!(trace.header()["duration_ns"], 90_000_000_000u64);
        assert!(knows(&trace, "late") && !knows(&trace, "early"));
    }
}

#[test]
fn the_event_limit_is_reported_once_and_while_the_program_runs() {
    let folder = Folder::new();
    let path = folder.join("t.json");
    let variables = [
        ("GOPARK_TRACE", path.to_str().unwrap()),
        ("GOPARK_TRACE_EVENTS", "100"),
    ];
    let outcome = in_child_with(&variables, || {
        let (reader, writer) = io::pipe().unwrap();
        // SAFETY: both descriptors are open.
        unsafe { libc::dup2(writer.as_raw_fd(), libc::STDERR_FILENO) };
        let (mut lines, runtime) = (io::BufReader::new(reader).lines(), runtime(2));
        runtime.handle().spawn(|| ping_pong(200));
        let mut line = || lines.next().unwrap().unwrap();
        assert!(line().contains("limit of 100 events"));
        runtime.run(|| ping_pong(200));
        drop(runtime);
        eprintln!("the end");
        assert_eq!(line(), "the end");
    });
    outcome.assert_success();
}

fn mentions(page: &[u8], name: &str) -> bool {
    String::from_utf8_lossy(page).contains(&format!("\"{name}\""))
}

#[test]
fn pages_of_the_next_moments_overlap_and_disturb_no_recording() {
    let folder = Folder::new();
    let path = folder.join("t.json");
    watchdog(move || {
        let runtime = runtime(2);
        let handle = runtime.handle();
        let spawn = |name| {
            handle
                .spawn(move || named(name).spawn(|| ()).join())
                .join()
                .unwrap()
                .unwrap();
            // A join returns before the exit is recorded. A dump lists a goroutine until after that.
            wait_until(|| handle.dump_without_backtraces().goroutines.is_empty());
        };
        let refused = || {
            let error = last_page(&handle, HOUR).unwrap_err();
            assert!(error.to_string().contains("start_flight_recorder"));
        };
        next_page(&handle, refused).unwrap();
        panic_message(|| next_page(&handle, || panic!("on purpose")));

        handle.start_trace(&path).unwrap();
        spawn("G-before");
        let mut inner = Vec::new();
        let outer = next_page(&handle, || {
            spawn("G-outer");
            inner = next_page(&handle, || spawn("G-inner")).unwrap();
            spawn("G-after");
        });
        let names = ["G-before", "G-outer", "G-inner", "G-after"];
        let within = |page: &[u8]| names.map(|name| mentions(page, name));
        assert_eq!(within(&inner), [false, false, true, false]);
        assert_eq!(within(&outer.unwrap()), [false, true, true, true]);
        assert_eq!(within(&last_page(&handle, HOUR).unwrap()), [true; 4]);
        assert_eq!(
            within(&last_page(&handle, Duration::ZERO).unwrap()),
            [false; 4]
        );
        handle.stop_trace().unwrap();
        Trace::read(&path).assert_every_run_has_a_cause();
        refused();
    });
}
