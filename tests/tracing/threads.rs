//! The threads that tracing starts: how many there are, and what happens if one cannot start.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io, thread};

use gopark::{Chan, Runtime, go, time, yield_now};
use gopark_testkit::{build, in_child, isolated, runtime, wait_until};
use rlimit::Resource;
use tracing::span::Id;
use tracing::subscriber::{set_global_default, with_default};
use tracing::{Event, Subscriber, info_span};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{EnvFilter, Layer, registry};

fn threads_named(name: &str) -> usize {
    let names = fs::read_dir("/proc/self/task")
        .unwrap()
        .filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|found| found.trim_end() == name).count()
}

/// Leaves too little address space for a thread's stack while `f` runs.
fn without_new_threads(f: impl FnOnce()) {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let size = status.split("VmSize:").nth(1).unwrap();
    let kib: u64 = size.split_whitespace().next().unwrap().parse().unwrap();
    let (soft, hard) = Resource::AS.get().unwrap();
    Resource::AS.set((kib + 1024) * 1024, hard).unwrap();
    assert!(thread::Builder::new().spawn(|| ()).is_err());
    f();
    Resource::AS.set(soft, hard).unwrap();
}

static EVENTS: AtomicUsize = AtomicUsize::new(0);

/// Counts events, and calls its function as a span is entered on the probe's thread.
struct Watcher(fn());

impl<S: Subscriber> Layer<S> for Watcher {
    fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
        EVENTS.fetch_add(1, Relaxed);
    }

    fn on_enter(&self, _: &Id, _: Context<'_, S>) {
        if thread::current().name() == Some("gopark-probe") {
            (self.0)();
        }
    }
}

fn count_yields() {
    let filter = EnvFilter::new("gopark::goroutine::yield=trace");
    set_global_default(registry().with(filter).with(Watcher(|| ()))).unwrap();
}

#[test]
fn events_wait_until_the_delivery_thread_can_start() {
    isolated(|| {
        count_yields();
        runtime(1).run(|| without_new_threads(|| (0..5).for_each(|_| yield_now())));
        assert!(EVENTS.load(Relaxed) >= 5);
    });
}

#[test]
fn a_run_says_so_if_the_delivery_thread_cannot_start() {
    let outcome = in_child(|| {
        count_yields();
        let runtime = runtime(1);
        runtime.run(|| ());
        without_new_threads(|| runtime.run(yield_now));
        drop(runtime);
        assert!(EVENTS.load(Relaxed) >= 1);
    });
    outcome.assert_success();
    assert!(
        outcome.stderr.contains("cannot start a thread to deliver"),
        "{outcome:?}"
    );
}

#[test]
fn events_that_a_stuck_subscriber_never_took_are_counted() {
    struct Stuck;

    impl<S: Subscriber> Layer<S> for Stuck {
        fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
            Chan::<()>::new(0).recv();
        }
    }

    let outcome = in_child(|| {
        let filter = EnvFilter::new("gopark::goroutine::spawn=trace");
        set_global_default(registry().with(filter).with(Stuck)).unwrap();
        runtime(1).run(|| (0..4).for_each(|_| go!(|| ()).join().unwrap()));
    });
    outcome.assert_success();
    assert!(outcome.stderr.contains("5 scheduler events"), "{outcome:?}");
}

#[test]
fn a_probe_that_cannot_start_says_so_and_is_tried_again() {
    static PROBES: AtomicUsize = AtomicUsize::new(0);
    let outcome = in_child(|| {
        let watcher = Watcher(|| _ = PROBES.fetch_add(1, Relaxed));
        set_global_default(registry().with(LevelFilter::INFO).with(watcher)).unwrap();
        runtime(1).run(|| {
            // A spare worker, for the P of the goroutine that waits for the probe.
            let pin = gopark::lock_os_thread();
            time::sleep(Duration::from_millis(1));
            drop(pin);
            let _span = info_span!("job").entered();
            without_new_threads(yield_now);
            wait_until(|| PROBES.load(Relaxed) == 1);
        });
    });
    outcome.assert_success();
    assert!(outcome.stderr.contains("enters spans"), "{outcome:?}");
}

#[test]
fn probes_that_are_stuck_do_not_pile_up() {
    isolated(|| {
        let runtime = runtime(1);
        for _ in 0..12 {
            let stuck = Watcher(|| _ = Chan::<()>::new(0).recv());
            with_default(registry().with(LevelFilter::INFO).with(stuck), || {
                runtime.run(|| info_span!("job").in_scope(|| go!(yield_now).join().unwrap()));
            });
        }
        assert!((1..=4).contains(&threads_named("gopark-probe")));
    });
}

#[test]
fn dumps_that_wait_for_stderr_do_not_pile_up() {
    let outcome = in_child(|| {
        let _runtime = build(Runtime::builder().procs(1).dump_on_sigquit(true));
        let stderr = io::stderr().lock();
        for _ in 0..3 {
            // SAFETY: the runtime handles the signal.
            unsafe { libc::raise(libc::SIGQUIT) };
            wait_until(|| threads_named("gopark-dump") > 0);
            // Longer than the monitor takes to notice.
            thread::sleep(Duration::from_millis(250));
        }
        assert_eq!(threads_named("gopark-dump"), 1);
        drop(stderr);
    });
    outcome.assert_success();
}
