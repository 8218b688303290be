//! What environment variables and signals ask for, each in a process of its own.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use gopark::{Chan, Handle, Runtime, go, goroutine, synctest, time};
use gopark_testkit::{
    Outcome, build, example, in_child_with, panic_message, runtime, wait_parked, wait_until,
};

use crate::support::{Folder, Trace, ping_pong};

fn traced(path: &Path, body: impl FnOnce()) -> Outcome {
    in_child_with(&[("GOPARK_TRACE", path.to_str().unwrap())], body)
}

/// In the child.
fn written() -> Trace {
    let trace = Trace::read(env::var("GOPARK_TRACE").unwrap());
    trace.assert_every_run_has_a_cause();
    trace
}

#[test]
fn the_file_is_complete_after_each_run_however_it_ends() {
    let folder = Folder::new();
    let outcome = traced(&folder.join("t.json"), || {
        let last_run = || written().events("X").last().unwrap()["args"].clone();
        let runtime = runtime(1);
        runtime.run(|| ping_pong(10));
        assert_eq!(last_run()["stop"], "exit");
        panic_message(|| runtime.run(|| panic!("on purpose")));
        assert_eq!(last_run()["stop"], "panic");
        assert!(panic_message(|| runtime.run(|| Chan::new(0).send(()))).contains("deadlock"));
        assert_eq!(last_run()["reason"], "chan send");
        assert_eq!(written().instants("spawn").len(), 4);
    });
    outcome.assert_success();
}

#[test]
fn the_file_names_the_deadlock_that_ended_a_run_or_a_bubble() {
    fn lock_twice() {
        let lock = gopark::sync::Mutex::new(());
        drop((lock.lock(), lock.lock()));
    }
    for stuck in [|| runtime(1).run(lock_twice), || synctest::run(lock_twice)] {
        let folder = Folder::new();
        let path = folder.join("t.json");
        traced(&path, || {
            panic_message(stuck);
            let trace = written();
            let found = &trace.header()["deadlocks"][0];
            assert_eq!(found["goroutines"][0], 1, "{found}");
            assert!(found["description"].as_str().unwrap().contains("Mutex<()>"));
        })
        .assert_success();
    }
}

#[test]
fn runtimes_of_one_process_get_a_file_each() {
    let folder = Folder::new();
    let outcome = traced(&folder.join("t.json"), || {
        let (one, two) = (runtime(1), runtime(2));
        one.run(|| ());
        two.run(|| ());
        drop((one, two));
        runtime(3).run(|| ());
    });
    outcome.assert_success();
    for (name, procs) in [("t.json", 1), ("t.2.json", 2), ("t.3.json", 3)] {
        assert_eq!(Trace::read(folder.join(name)).header()["procs"], procs);
    }
}

#[test]
fn a_bad_variable_fails_the_build_and_is_named() {
    let folder = Folder::new();
    let missing = folder.join("no-such-folder/t.json");
    let settings = [
        ("GOPARK_TRACE", missing.to_str().unwrap()),
        ("GOPARK_TRACE", "1"),
        ("GOPARK_TRACE_EVENTS", "0"),
        ("GOPARK_TRACE_LAST", "10"),
        ("GOPARK_TRACE_LAST", "0s"),
        ("GOPARK_SCHEDTRACE", "1s"),
        ("GOPARK_SIGQUIT", "yes"),
    ];
    // SAFETY: no goroutine runs.
    let report = || println!("{}", unsafe { Runtime::new() }.unwrap_err());
    let outcomes = settings.map(|setting| in_child_with(&[setting], report));
    for ((name, _), outcome) in settings.iter().zip(outcomes) {
        assert!(outcome.stdout.contains(name), "{outcome:?}");
    }
}

#[test]
fn a_replayed_seed_gives_the_same_trace_every_time() {
    let folder = Folder::new();
    let explore = || {
        synctest::explore(20, || {
            let sleepers = [1, 2].map(|hours| {
                go!(move || {
                    ping_pong(3);
                    time::sleep(Duration::from_secs(3600 * hours));
                })
            });
            sleepers
                .into_iter()
                .for_each(|sleeper| sleeper.join().unwrap());
        });
    };
    let paths = ["a.json", "b.json", "many.json"].map(|name| folder.join(name));
    let replay = |path: &Path| {
        in_child_with(
            &[
                ("GOPARK_TRACE", path.to_str().unwrap()),
                ("GOPARK_SEED", "7"),
            ],
            explore,
        )
    };
    [
        replay(&paths[0]),
        replay(&paths[1]),
        traced(&paths[2], explore),
    ]
    .iter()
    .for_each(Outcome::assert_success);

    assert_eq!(fs::read(&paths[0]).unwrap(), fs::read(&paths[1]).unwrap());
    assert!(
        !paths[2].exists(),
        "an exploration would leave a file for each seed"
    );
    let trace = Trace::read(&paths[0]);
    trace.assert_every_run_has_a_cause();
    assert_eq!(trace.header()["clock"], "virtual");
    assert_eq!(
        trace.header()["duration_ns"].as_u64().unwrap() / 1_000_000_000,
        7200
    );
    assert!(
        trace
            .events("X")
            .iter()
            .all(|run| run["dur"].as_f64() > Some(0.0))
    );
}

#[test]
fn schedtrace_prints_the_counters_also_while_idle() {
    let outcome = in_child_with(&[("GOPARK_SCHEDTRACE", "10")], || {
        runtime(3).run(|| time::sleep(Duration::from_secs(1)));
    });
    outcome.assert_success();
    let lines: Vec<&str> = outcome.stderr.lines().collect();
    let time = |line: &&str| {
        line.strip_prefix("SCHED ")?
            .split_once("ms: procs=3 ")?
            .0
            .parse()
            .ok()
    };
    let times: Vec<usize> = lines.iter().map(|line| time(line).expect(line)).collect();
    assert!(
        times.is_sorted() && (3..=times.last().unwrap() / 10 + 1).contains(&times.len()),
        "{times:?}"
    );
    let is_idle = |line: &&str| {
        line.contains("idleprocs=3 ") && line.contains("runqueue=0 [ 0 0 0 ] goroutines=1 ")
    };
    assert!(lines.iter().any(is_idle), "{lines:#?}");
}

fn send_sigquit() {
    // SAFETY: it takes no pointer.
    unsafe { libc::raise(libc::SIGQUIT) };
}

#[test]
fn sigquit_prints_a_dump_and_saves_the_trace_and_the_program_goes_on() {
    let folder = Folder::new();
    let path = folder.join("t.json");
    let variables = [
        ("GOPARK_SIGQUIT", "dump"),
        ("GOPARK_TRACE", path.to_str().unwrap()),
    ];
    let outcome = in_child_with(&variables, || {
        runtime(2).run(|| {
            goroutine::Builder::new()
                .name("stuck")
                .spawn(|| Chan::new(0).send(()));
            wait_parked(1);
            send_sigquit();
            let path = env::var("GOPARK_TRACE").unwrap();
            wait_until(|| fs::read_to_string(&path).unwrap().ends_with("\n]}\n"));
            assert_eq!(Handle::current().stats().goroutines, 2);
        });
        wait_until(|| gopark_testkit::thread_count() == 1);
    });
    outcome.assert_success();
    assert!(
        outcome.stderr.contains(r#""stuck" [chan send]"#),
        "{outcome:?}"
    );
}

#[test]
fn sigquit_is_fatal_again_once_no_runtime_asks_for_it() {
    let outcome = in_child_with(&[], || {
        // SAFETY: it takes no pointer. A shell has its background jobs ignore the signal.
        unsafe { libc::signal(libc::SIGQUIT, libc::SIG_DFL) };
        let listening = build(Runtime::builder().dump_on_sigquit(true));
        send_sigquit();
        println!("survived");
        drop(listening);
        runtime(1).run(send_sigquit);
    });
    assert!(outcome.stdout.contains("survived"));
    assert_eq!(outcome.status.signal(), Some(libc::SIGQUIT));
}

#[test]
fn the_trace_of_the_convoy_example_points_at_its_lock() {
    let folder = Folder::new();
    let path = folder.join("convoy.json");
    Outcome::of(Command::new(example("lock_convoy")).env("GOPARK_TRACE", &path)).assert_success();
    let trace = Trace::read(path);
    trace.assert_every_run_has_a_cause();
    let source = include_str!("../../examples/lock_convoy.rs");
    let line = 1 + source
        .lines()
        .position(|line| line.contains("cache.lock();"))
        .unwrap();
    let runs = trace.events("X");
    let waits = runs
        .iter()
        .filter(|run| run["args"]["reason"] == "sync.Mutex.Lock");
    let sites: Vec<&str> = waits
        .map(|run| run["args"]["site"].as_str().unwrap())
        .collect();
    assert!(!sites.is_empty());
    assert!(
        sites
            .iter()
            .all(|site| site.starts_with(&format!("examples/lock_convoy.rs:{line}:"))),
        "{sites:?}"
    );
}
