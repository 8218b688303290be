//! Reading trace files back, and checking that they make sense.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, thread};

use gopark::{Chan, RuntimeBuilder, go};
use gopark_testkit::{build, watchdog};
use serde_json::Value;

/// A new folder, which is removed unless the test fails.
pub struct Folder(PathBuf);

impl Folder {
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!(
            "trace-{}-{}",
            std::process::id(),
            COUNT.fetch_add(1, Relaxed)
        );
        Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name))
    }

    /// The folder is made only now, so that a child process leaves none behind.
    pub fn join(&self, name: &str) -> PathBuf {
        if std::env::var_os("GOPARK_TEST_CHILD").is_none() {
            fs::create_dir_all(&self.0).unwrap();
        }
        self.0.join(name)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !thread::panicking() {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

/// Does nothing in a child process, which has no folder of its own.
pub fn make_fifo(path: &Path) {
    let path = CString::new(path.to_str().unwrap()).unwrap();
    // SAFETY: the path is valid for the call.
    unsafe { libc::mkfifo(path.as_ptr(), 0o600) };
}

/// Each round trip parks and wakes both sides.
pub fn ping_pong(rounds: usize) {
    let (ping, pong) = (Chan::new(0), Chan::new(0));
    let partner = go!([ping, pong] move || ping.into_iter().for_each(|ball| pong.send(ball)));
    for ball in 0..rounds {
        ping.send(ball);
        pong.recv();
    }
    ping.close();
    partner.join().unwrap();
}

/// Records `main`, and checks the trace.
pub fn record(builder: RuntimeBuilder, main: impl FnOnce() + Send + 'static) -> Trace {
    let folder = Folder::new();
    let path = folder.join("trace.json");
    watchdog(move || {
        let runtime = build(builder);
        runtime.handle().start_trace(&path).unwrap();
        runtime.run(main);
        let summary = runtime.handle().stop_trace().unwrap();
        let trace = Trace::read(&path);
        assert_eq!(trace.header()["events"], summary.events);
        assert_eq!(trace.header()["dropped_events"], summary.dropped_events);
        trace.assert_every_run_has_a_cause();
        trace
    })
}

/// A JSON trace in which nothing overlaps.
pub struct Trace(pub Value);

pub fn nanos(micros: &Value) -> u64 {
    (micros.as_f64().expect("a time") * 1000.0).round() as u64
}

pub fn end_of(run: &Value) -> u64 {
    nanos(&run["ts"]) + nanos(&run["dur"])
}

impl Trace {
    #[track_caller]
    pub fn read(path: impl AsRef<Path>) -> Self {
        let trace = Self(serde_json::from_slice(&fs::read(path).unwrap()).unwrap());
        assert_eq!(trace.header()["version"], 1);
        trace.assert_nothing_overlaps();
        trace
    }

    pub fn header(&self) -> &Value {
        &self.0["otherData"]
    }

    pub fn events(&self, phase: &str) -> Vec<&Value> {
        let events = self.0["traceEvents"].as_array().unwrap();
        events.iter().filter(|event| event["ph"] == phase).collect()
    }

    pub fn instants(&self, name: &str) -> Vec<&Value> {
        self.events("i")
            .into_iter()
            .filter(|event| event["name"] == name)
            .collect()
    }

    #[track_caller]
    pub fn goroutine(&self, name: &str) -> &Value {
        let mut goroutines = self.0["goroutines"].as_array().unwrap().iter();
        goroutines
            .find(|goroutine| goroutine["name"] == name)
            .expect("a goroutine of that name")
    }

    #[track_caller]
    pub fn runs_of(&self, name: &str) -> Vec<&Value> {
        let id = &self.goroutine(name)["id"];
        self.events("X")
            .into_iter()
            .filter(|run| run["args"]["goroutine"] == *id)
            .collect()
    }

    /// The spawn or ready that led to a run.
    #[track_caller]
    pub fn wake_of(&self, run: &Value) -> &Value {
        let is_it =
            |event: &&Value| event["cat"] == "wake" && event["args"]["wake"] == run["args"]["wake"];
        self.events("i").into_iter().find(is_it).expect("a wake-up")
    }

    pub fn track_name(&self, event: &Value) -> &str {
        let names_it = |meta: &&Value| meta["name"] == "thread_name" && meta["tid"] == event["tid"];
        self.events("M").into_iter().find(names_it).unwrap()["args"]["name"]
            .as_str()
            .unwrap()
    }

    fn assert_nothing_overlaps(&self) {
        let mut busy_until = HashMap::new();
        for run in self.events("X") {
            assert!(end_of(run) <= self.header()["duration_ns"].as_u64().unwrap());
            for owner in [
                ("track", &run["tid"]),
                ("goroutine", &run["args"]["goroutine"]),
            ] {
                let earlier = busy_until.insert(owner, end_of(run)).unwrap_or(0);
                assert!(
                    earlier <= nanos(&run["ts"]),
                    "{owner:?} is in two places: {run}"
                );
            }
        }
    }

    /// For a trace that began before its goroutines.
    pub fn assert_every_run_has_a_cause(&self) {
        self.assert_causes(false);
    }

    /// For one that began among them, so that the first run of each may have none.
    pub fn assert_every_later_run_has_a_cause(&self) {
        self.assert_causes(true);
    }

    fn assert_causes(&self, began_late: bool) {
        let wakes: Vec<_> = self
            .events("i")
            .into_iter()
            .filter(|event| event["cat"] == "wake")
            .collect();
        let ends = |phase| -> HashSet<_> {
            let events = self.events(phase).into_iter();
            events
                .map(|end| (&end["id"], &end["tid"], &end["ts"]))
                .collect()
        };
        let (tails, heads) = (ends("s"), ends("f"));
        let mut latest: HashMap<&Value, &Value> = HashMap::new();
        for run in self.events("X") {
            let before = latest.insert(&run["args"]["goroutine"], run);
            let stop = before.map(|before| before["args"]["stop"].as_str().unwrap());
            let id = &run["args"]["wake"];
            let Some(wake) = id.as_u64().map(|index| wakes[index as usize]) else {
                assert!(
                    matches!(stop, Some("yield" | "relief")) || (began_late && stop.is_none()),
                    "{run} follows {stop:?}"
                );
                continue;
            };
            let expected = if wake["name"] == "spawn" {
                None
            } else {
                Some("park")
            };
            assert!(stop == expected || (began_late && stop.is_none()), "{run}");
            assert_eq!(wake["args"]["goroutine"], run["args"]["goroutine"]);
            assert!((before.map_or(0, end_of)..=nanos(&run["ts"])).contains(&nanos(&wake["ts"])));
            assert!(
                tails.contains(&(id, &wake["tid"], &wake["ts"])),
                "no arrow from {wake}"
            );
            assert!(
                heads.contains(&(id, &run["tid"], &run["ts"])),
                "no arrow to {run}"
            );
        }
    }
}

/// Whether a site is this line of a file of these tests.
pub fn is_line(site: &Value, line: u32) -> bool {
    let site = site.as_str().unwrap_or_default();
    site.starts_with("tests/tracing/") && site.contains(&format!(".rs:{line}:"))
}
