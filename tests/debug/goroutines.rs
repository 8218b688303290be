//! The profiles `goroutine` and `goroutineleak`.

use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use gopark::sync::Mutex;
use gopark::{Chan, Runtime, go, goroutine};
use gopark_testkit::{build, on_procs, run, run_with, wait_parked, wait_until, watchdog};

use crate::support::{Profile, get, get_text, serve};

#[inline(never)]
fn await_order(orders: &Chan<()>) {
    black_box(orders.recv());
}

#[inline(never)]
fn lock_twice(lock: &Mutex<()>) {
    let _first = lock.lock();
    drop(black_box(lock.lock()));
}

#[inline(never)]
fn await_nobody() {
    black_box(Chan::<()>::new(0).recv());
}

#[test]
fn a_stack_begins_with_the_users_function_and_line() {
    on_procs(|| {
        let (server, orders) = (serve(), Chan::new(0));
        for _ in 0..3 {
            go!([orders] move || await_order(&orders));
        }
        wait_parked(3);
        let profile = Profile::get(server.local_addr(), "goroutine");
        let entry = &profile.0[0];
        assert_eq!(
            (entry.count, &*entry.functions[0]),
            (3, "await_order"),
            "{profile:#?}"
        );
        assert!(
            entry.places[0].ends_with("tests/debug/goroutines.rs:15"),
            "{entry:?}"
        );
        assert_eq!(entry.labels, r#"{"state":"chan receive"}"#);

        let text = get_text(server.local_addr(), "/debug/pprof/goroutine?debug=1");
        assert!(
            text.starts_with("goroutine profile: total 4\n3 @ 0x"),
            "{text}"
        );
        let dump = get_text(server.local_addr(), "/debug/pprof/goroutine?debug=2");
        assert!(dump.contains("3 goroutines [chan receive]"), "{dump}");
        let binary = get(server.local_addr(), "/debug/pprof/goroutine");
        assert!(binary.head.contains(r#"attachment; filename="goroutine""#));
        assert!(binary.unzipped().contains("await_order"));
        orders.close();
    });
}

#[test]
fn it_answers_and_names_the_hog_while_the_only_p_is_stuck() {
    static SPINS: AtomicBool = AtomicBool::new(false);
    fn hog() {
        SPINS.store(true, SeqCst);
        while SPINS.load(SeqCst) {
            std::thread::yield_now();
        }
    }
    watchdog(|| {
        let runtime = build(Runtime::builder().procs(1).max_threads(1));
        let server = runtime.run(serve);
        runtime.handle().spawn(hog);
        wait_until(|| SPINS.load(SeqCst));
        runtime.handle().spawn(|| ());
        let profile = Profile::get(server.local_addr(), "goroutine");
        let metrics = get_text(server.local_addr(), "/metrics");
        SPINS.store(false, SeqCst);
        let entry = profile.of("hog").next().expect("the hog is listed");
        assert_eq!(entry.labels, r#"{"state":"running"}"#);
        assert!(
            profile
                .0
                .iter()
                .any(|entry| entry.labels.contains("runnable"))
        );
        assert!(
            metrics.contains("\ngopark_global_queue_length 1\n"),
            "{metrics}"
        );
    });
}

#[test]
fn a_name_stays_text() {
    run(1, || {
        let server = serve();
        let name = "<script>\"\n9 @ 0x1\n#\t0x1\tforged";
        goroutine::Builder::new().name(name).spawn(await_nobody);
        wait_parked(1);
        let profile = Profile::get(server.local_addr(), "goroutine");
        assert_eq!(profile.0.len(), 2, "{profile:#?}");
        assert!(
            profile
                .of("await_nobody")
                .all(|entry| entry.labels.contains(r#"<script>\"\n9"#))
        );
        for level in [1, 2] {
            let response = get(
                server.local_addr(),
                &format!("/debug/pprof/goroutine?debug={level}"),
            );
            assert!(response.head.contains("text/plain") && response.head.contains("nosniff"));
            assert!(response.text().contains("forged") && !response.text().contains("\n9 @"));
        }
        assert!(
            get(server.local_addr(), "/debug/pprof/goroutine")
                .unzipped()
                .contains(name)
        );
    });
}

#[test]
fn concurrent_requests_each_get_every_backtrace() {
    run(2, || {
        let (server, orders) = (serve(), Chan::new(0));
        for _ in 0..300 {
            go!([orders] move || await_order(&orders));
        }
        wait_parked(300);
        std::thread::scope(|threads| {
            for _ in 0..8 {
                threads.spawn(|| {
                    let profile = Profile::get(server.local_addr(), "goroutine");
                    assert_eq!(profile.count("await_order"), 300);
                });
            }
        });
        orders.close();
    });
}

#[test]
fn an_idle_pool_is_no_leak() {
    run(2, || {
        let (server, orders) = (serve(), Chan::new(0));
        go!([orders] move || await_order(&orders));
        wait_parked(1);
        let counts = get_text(server.local_addr(), "/debug/pprof/goroutineleak?debug=1");
        assert_eq!(counts, "goroutineleak profile: total 0\n");
        let text = get_text(server.local_addr(), "/debug/pprof/goroutineleak?debug=2");
        assert!(text.starts_with("No deadlock or leak was found.") && text.contains("await_order"));
        orders.close();
    });
}

#[test]
fn leaks_and_deadlocks_are_listed_once_and_lead_the_text() {
    run_with(Runtime::builder().procs(2).track_locks(true), || {
        let server = serve();
        go!(await_nobody());
        go!(await_nobody());
        go!(|| lock_twice(&Mutex::new(())));
        wait_parked(3);
        let profile = Profile::get(server.local_addr(), "goroutineleak");
        let counts = [profile.count("await_nobody"), profile.count("lock_twice")];
        assert_eq!(counts, [2, 1], "{profile:#?}");

        // Times in the text differ from one dump to the next.
        let words = |text: &str| {
            text.replace(|c: char| !c.is_alphabetic(), "")
                .replace("ms", "s")
        };
        let text = get_text(server.local_addr(), "/debug/pprof/goroutineleak?debug=2");
        let (findings, _) = text.split_once("All goroutines:").unwrap();
        let dump = gopark::Handle::current().dump();
        assert!(
            words(findings).starts_with(&words(&dump.deadlocks()[0].to_string())),
            "{text}"
        );
        assert!(
            words(findings).contains(&words(&dump.leaks()[0].to_string())),
            "{text}"
        );
    });
}
