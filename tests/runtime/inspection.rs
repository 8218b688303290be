//! `Handle::stats` and `Handle::dump`.

use gopark::{Chan, GoroutineState, Handle, WaitReason, go, goroutine, yield_now};
use gopark_testkit::run_serial;

use crate::support::{assert_mentions, join_all};

#[test]
fn a_dump_lists_each_goroutine_with_its_state_and_sites() {
    run_serial(|| {
        let (gate, line) = (Chan::<()>::new(0), line!());
        let wait = move || gate.recv();
        let waiter = goroutine::Builder::new().name("waiter").spawn(wait);
        go!(|| ()).join().unwrap();
        yield_now();
        let unstarted = go!(|| ());

        let dump = Handle::current().dump();
        let states: Vec<_> = dump
            .goroutines
            .iter()
            .map(|goroutine| (goroutine.id, goroutine.state))
            .collect();
        let expected = [
            (goroutine::id(), GoroutineState::Running),
            (
                waiter.id(),
                GoroutineState::Waiting(WaitReason::ChanReceive),
            ),
            (unstarted.id(), GoroutineState::Runnable),
        ];
        assert_eq!(states, expected);
        let parked = &dump.goroutines[1];
        assert_eq!(parked.name.as_deref(), Some("waiter"));
        assert_eq!(
            [parked.wait_site.unwrap().line(), parked.spawn_site.line()],
            [line + 1, line + 2]
        );
        assert_mentions(&dump.to_string(), &["\"waiter\"", "[chan receive", file!()]);
    });
}

#[test]
fn stats_count_goroutines_queues_and_switches() {
    run_serial(|| {
        let spawned: Vec<_> = (0..300).map(|_| go!(|| ())).collect();
        let stats = Handle::current().stats();
        assert_eq!((stats.procs, stats.idle_procs, stats.threads), (1, 0, 1));
        assert_eq!(
            (stats.goroutines, stats.spawned, stats.switches),
            (301, 301, 1)
        );
        assert!(stats.global_queue > 0);
        assert_eq!(stats.global_queue + stats.local_queues[0], 300);
        join_all(spawned);
        let stats = Handle::current().stats();
        assert!(stats.goroutines == 1 && stats.switches > 301, "{stats:?}");
    });
}
