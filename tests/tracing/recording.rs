//! `start_trace`, `stop_trace` and what the file says.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, thread};

use gopark::sync::Mutex;
use gopark::{
    Chan, Handle, Runtime, blocking, go, goroutine, lock_os_thread, synctest, time, yield_now,
};
use gopark_testkit::{build, run, run_with, runtime, wait_parked, wait_parked_in, watchdog};
use serde_json::Value;

use crate::AWKWARD_NAME;
use crate::support::{Folder, Trace, end_of, is_line, nanos, ping_pong, record};

fn named(name: &str) -> goroutine::Builder {
    goroutine::Builder::new().name(name)
}

/// Every way to stop and to be woken.
fn mixed_work() {
    let (lock, results) = (Arc::new(Mutex::new(0)), Chan::new(0));
    for worker in 0..24 {
        go!([lock, results] move || {
            let _pinned = (worker % 8 == 0).then(lock_os_thread);
            for round in 0..12 {
                match (worker + round) % 6 {
                    0 => time::sleep(Duration::from_micros(50)),
                    1 => ping_pong(3),
                    2 => blocking(thread::yield_now),
                    3 if worker == 3 => thread::sleep(Duration::from_millis(3)),
                    _ => {
                        let _held = lock.lock();
                        yield_now();
                    }
                }
            }
            thread::spawn(move || results.send(()));
        });
    }
    assert_eq!(results.into_iter().take(24).count(), 24);
}

#[test]
fn no_goroutine_is_in_two_places_and_each_run_has_a_cause() {
    for procs in [1, 2, 8] {
        let trace = record(Runtime::builder().procs(procs), mixed_work);
        assert_eq!(trace.header()["procs"], procs);
        assert_eq!(trace.instants("spawn").len(), 1 + 24 + 48);
        assert_eq!(
            trace.runs_of("main").last().unwrap()["args"]["stop"],
            "exit"
        );
    }
}

#[test]
fn a_run_tells_who_woke_it_and_where_it_stopped() {
    let trace = record(
        Runtime::builder().procs(1).max_threads(1).time_slice(None),
        || {
            let channel = Chan::new(0);
            let theirs = channel.clone();
            let receiver = named("receiver").spawn(move || theirs.recv());
            wait_parked(1);
            channel.send(());
            receiver.join().unwrap();
            named("faulty")
                .spawn(|| panic!("on purpose"))
                .join()
                .unwrap_err();
        },
    );
    let line = trace.goroutine("receiver")["spawn_site"]
        .as_str()
        .unwrap()
        .split(':')
        .nth(1)
        .unwrap();
    assert!(
        include_str!("recording.rs")
            .lines()
            .nth(line.parse::<usize>().unwrap() - 1)
            .unwrap()
            .contains("theirs.recv()")
    );

    let [first, second] = trace.runs_of("receiver")[..] else {
        panic!("it runs twice")
    };
    assert_eq!(trace.track_name(first), "P0");
    assert_eq!(first["args"]["reason"], "chan receive");
    assert!(is_line(&first["args"]["site"], line.parse().unwrap()));
    let wake = trace.wake_of(second);
    assert_eq!(wake["args"]["by"], trace.goroutine("main")["id"]);
    assert_eq!(wake["args"]["queue"], "runnext");
    assert_eq!(second["args"]["stop"], "exit");
    assert_eq!(
        trace.runs_of("faulty").last().unwrap()["args"]["stop"],
        "panic"
    );
}

#[test]
fn a_wake_up_from_a_plain_thread_is_on_that_threads_track() {
    let trace = record(Runtime::builder().procs(1), || {
        let (channel, handle) = (Chan::new(0), Handle::current());
        let theirs = channel.clone();
        let wake = move || {
            wait_parked_in(&handle, 1);
            theirs.send(());
        };
        thread::Builder::new()
            .name(AWKWARD_NAME.into())
            .spawn(wake)
            .unwrap();
        channel.recv();
    });
    let [wake] = trace.instants("ready")[..] else {
        panic!("there is one wake-up")
    };
    assert_eq!(trace.track_name(wake), AWKWARD_NAME);
    assert_eq!(wake["args"]["queue"], "global");
    assert_eq!(wake["args"]["by"], Value::Null);
}

#[test]
fn a_run_that_loses_its_p_goes_on_on_its_threads_track() {
    let trace = record(Runtime::builder().procs(1), || {
        let (sender, receiver) = mpsc::channel();
        go!(move || sender.send(()));
        receiver.recv().unwrap();
    });
    let [.., on_p, off_p] = trace.runs_of("main")[..] else {
        panic!("it runs twice")
    };
    assert_eq!(
        (trace.track_name(on_p), &on_p["args"]["stop"]),
        ("P0", &"relief".into())
    );
    assert_eq!(trace.track_name(off_p), on_p["args"]["thread"]);
    assert_eq!(nanos(&off_p["ts"]), end_of(on_p));
    assert!(!trace.instants("relieve").is_empty());
}

#[test]
fn a_trace_started_late_knows_the_goroutines_that_were_there() {
    let folder = Folder::new();
    let path = folder.join("late.json");
    let trace = run(2, move || {
        let channel = Chan::new(0);
        let theirs = channel.clone();
        let (early, line) = (named("early").spawn(move || theirs.recv()), line!());
        wait_parked(1);
        Handle::current().start_trace(&path).unwrap();
        channel.send(());
        early.join().unwrap();
        Handle::current().stop_trace().unwrap();
        let trace = Trace::read(&path);
        assert!(is_line(&trace.goroutine("early")["spawn_site"], line));
        trace
    });
    assert_eq!(
        trace.goroutine("early")["waiting"]["reason"],
        "chan receive"
    );
    assert_eq!(trace.runs_of("main").last().unwrap()["args"]["stop"], "end");
}

#[test]
fn traces_can_be_started_and_stopped_under_load() {
    let folder = Folder::new();
    let path = folder.join("again.json");
    // The limit keeps the files small if the recording goroutine is kept waiting for a core.
    run_with(Runtime::builder().procs(4).trace_limit(4000), move || {
        let stop = Arc::new(AtomicBool::new(false));
        let load = [(); 4].map(|()| go!([stop] move || while !stop.load(Relaxed) { ping_pong(5) }));
        for _ in 0..10 {
            Handle::current().start_trace(&path).unwrap();
            let start = Handle::current().stats().switches;
            while Handle::current().stats().switches < start + 50 {
                std::hint::spin_loop();
            }
            Handle::current().stop_trace().unwrap();
            assert!(Trace::read(&path).events("X").len() >= 40);
        }
        stop.store(true, Relaxed);
        load.into_iter().for_each(|worker| worker.join().unwrap());
    });
}

#[test]
fn a_full_trace_ends_at_one_moment_and_says_what_it_dropped() {
    let trace = record(Runtime::builder().procs(4).trace_limit(1000), || {
        [(); 4]
            .map(|()| go!(|| ping_pong(1000)))
            .into_iter()
            .for_each(|pair| pair.join().unwrap());
    });
    let [kept, dropped] =
        ["events", "dropped_events"].map(|key| trace.header()[key].as_u64().unwrap());
    assert!((800..=1000).contains(&kept), "{kept}");
    assert!(kept + dropped >= 4 * 1000 * 3);
    assert_eq!(
        trace.instants("events dropped")[0]["args"]["count"],
        dropped
    );
}

#[test]
fn a_name_stays_text_in_both_formats() {
    let main = || named(AWKWARD_NAME).spawn(|| ()).join().unwrap();
    let trace = record(Runtime::builder(), main);
    assert!(
        trace.runs_of(AWKWARD_NAME)[0]["name"]
            .as_str()
            .unwrap()
            .ends_with(AWKWARD_NAME)
    );

    let folder = Folder::new();
    let path = folder.join("page.HTML");
    let page = watchdog(move || {
        let runtime = runtime(1);
        runtime.handle().start_trace(&path).unwrap();
        runtime.run(main);
        fs::read_to_string(path).unwrap()
    });
    let (_, data) = page.split_once(r#"type="application/json">"#).unwrap();
    let data: Value = serde_json::from_str(data.split('<').next().unwrap()).unwrap();
    assert!(
        data["strings"]
            .as_array()
            .unwrap()
            .contains(&AWKWARD_NAME.into())
    );
    assert!(
        !page.contains("<script src") && !page.contains("stylesheet"),
        "the page needs other files"
    );
}

#[test]
fn misuse_is_an_error_that_harms_no_file() {
    let folder = Folder::new();
    let (first, second) = (runtime(1), runtime(1));
    let (handle, path, other) = (first.handle(), folder.join("a.json"), folder.join("b.json"));
    let assert_fails = |error: std::io::Error, kind, words| {
        assert!(
            error.kind() == kind && error.to_string().contains(words),
            "{error:?}"
        );
    };
    assert_fails(
        handle.stop_trace().unwrap_err(),
        ErrorKind::InvalidInput,
        "start_trace",
    );
    assert_fails(
        handle.start_trace(folder.join("a.txt")).unwrap_err(),
        ErrorKind::InvalidInput,
        ".html",
    );
    assert_fails(
        handle.start_trace(folder.join("no/a.json")).unwrap_err(),
        ErrorKind::NotFound,
        "no/a.json",
    );

    handle.start_trace(&path).unwrap();
    first.run(|| ());
    assert_fails(
        handle.start_trace(&other).unwrap_err(),
        ErrorKind::AlreadyExists,
        "stop_trace",
    );
    assert_fails(
        second.handle().start_trace(&path).unwrap_err(),
        ErrorKind::ResourceBusy,
        "another",
    );
    drop(first);
    assert_fails(
        handle.start_trace(&other).unwrap_err(),
        ErrorKind::Other,
        "shut down",
    );
    assert!(!Trace::read(&path).runs_of("main").is_empty() && !other.exists());
}

#[test]
fn stopping_after_a_run_adds_later_work_but_no_idle_tail() {
    let folder = Folder::new();
    let path = folder.join("tail.json");
    watchdog(move || {
        let runtime = runtime(1);
        for more_work in [false, true] {
            runtime.handle().start_trace(&path).unwrap();
            runtime.run(|| ());
            let saved = Trace::read(&path).header()["duration_ns"].as_u64().unwrap();
            if more_work {
                runtime.handle().spawn(|| ()).join().unwrap();
            }
            let stopped = runtime.handle().stop_trace().unwrap().duration;
            assert_eq!(stopped > Duration::from_nanos(saved), more_work);
        }
    });
}

#[test]
fn a_runtime_that_is_dropped_writes_its_trace() {
    let folder = Folder::new();
    let path = folder.join("dropped.json");
    let runtime = build(Runtime::builder());
    runtime.handle().start_trace(&path).unwrap();
    runtime.handle().spawn(|| ping_pong(3)).join().unwrap();
    drop(runtime);
    assert_eq!(Trace::read(path).instants("spawn").len(), 2);
}

/// Every path through `value` to a leaf, with the leaf's type. An event goes by its phase and category.
fn shape(path: String, value: &Value, paths: &mut BTreeSet<String>) {
    match value {
        Value::Array(items) => {
            items.iter().for_each(|item| {
                shape(
                    format!("{path}[{} {}]", item["ph"], item["cat"]),
                    item,
                    paths,
                )
            });
        }
        Value::Object(members) => members
            .iter()
            .for_each(|(key, member)| shape(format!("{path}.{key}"), member, paths)),
        leaf => {
            _ = paths.insert(format!(
                "{path}: {}",
                if leaf.is_number() { "number" } else { "text" }
            ))
        }
    }
}

/// Stored traces and users' scripts rely on these fields. To take one away, raise the version.
#[test]
fn the_file_still_has_every_field_of_version_1() {
    let folder = Folder::new();
    let path = folder.join("today.json");
    let today = synctest::run(move || {
        let (lock, channel) = (Arc::new(Mutex::new(())), Chan::new(0));
        let (shared, theirs) = (lock.clone(), channel.clone());
        named("worker").spawn(move || {
            theirs.recv();
            drop(shared.lock());
        });
        synctest::wait();
        Handle::current().start_trace(&path).unwrap();
        let held = lock.lock();
        channel.send(());
        time::sleep(Duration::from_millis(2));
        drop(held);
        go!(yield_now).join().unwrap();
        Handle::current().stop_trace().unwrap();
        Trace::read(path)
    });
    let stored = Trace::read(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/page/version-1.json"
    ));
    let [mut then, mut now] = [BTreeSet::new(), BTreeSet::new()];
    shape(String::new(), &stored.0, &mut then);
    shape(String::new(), &today.0, &mut now);
    assert_eq!(then.difference(&now).collect::<Vec<_>>(), [""; 0]);
}
