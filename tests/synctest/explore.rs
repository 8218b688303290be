//! What the seeds vary.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use gopark::context::Context;
use gopark::sync::{Cond, Map, Mutex, Once, RwMutex, Semaphore, WaitGroup};
use gopark::{Chan, go, select, time};
use gopark_testkit::panic_message;

use crate::{SECOND, explore, run, seed_in};

/// The different values that `f` returns over the seeds.
fn outcomes<T: Ord + Send + 'static>(
    seeds: u64,
    f: impl Fn() -> T + Send + Sync + 'static,
) -> Vec<T> {
    let seen = Arc::new(std::sync::Mutex::new(BTreeSet::new()));
    let inside = Arc::clone(&seen);
    explore(seeds, move || {
        let outcome = f();
        inside.lock().unwrap().insert(outcome);
    });
    Vec::from_iter(std::mem::take(&mut *seen.lock().unwrap()))
}

#[test]
fn run_has_the_order_of_one_p() {
    let order = run(|| {
        let order = Chan::new(10);
        (0..10).for_each(|number| _ = go!([order] move || order.send(number)));
        Vec::from_iter(order.iter().take(10))
    });
    assert_eq!(order, [9, 0, 1, 2, 3, 4, 5, 6, 7, 8]);
}

#[test]
fn each_seed_runs_once_and_the_first_failure_ends_the_search() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    explore(25, || _ = RUNS.fetch_add(1, SeqCst));
    assert_eq!(RUNS.swap(0, SeqCst), 25);
    let fails_at_7 = || assert!(RUNS.fetch_add(1, SeqCst) < 7, "the eighth run");
    let message = panic_message(|| explore(25, fails_at_7));
    assert!(message.starts_with("the eighth run"), "{message}");
    assert_eq!((seed_in(&message), RUNS.load(SeqCst)), (7, 8));
}

#[test]
fn seeds_reach_every_interleaving_of_two_goroutines() {
    let orders = outcomes(500, || {
        let log = Chan::new(6);
        for name in ['a', 'b'] {
            go!([log] move || (0..3).for_each(|_| log.send(name)));
        }
        String::from_iter(log.iter().take(6))
    });
    assert_eq!(orders.len(), 20, "{orders:?}");
}

#[test]
fn operations_that_would_not_block_are_switch_points() {
    fn full() -> Chan<()> {
        let chan = Chan::new(1);
        // This must not be what switches.
        gopark_runtime::plumbing::uninterrupted(|| chan.try_send(())).unwrap();
        chan
    }
    let operations: [(&str, fn()); 17] = [
        ("send", || Chan::new(1).send(())),
        ("try_send", || _ = Chan::new(0).try_send(())),
        ("recv", || _ = full().recv()),
        ("try_recv", || _ = full().try_recv()),
        ("close", || full().close()),
        ("select", || select! { default => {} }),
        ("go", || _ = go!(|| ())),
        ("lock", || std::mem::forget(Mutex::new(()).lock())),
        ("try_lock", || std::mem::forget(Mutex::new(()).try_lock())),
        ("read", || std::mem::forget(RwMutex::new(()).read())),
        ("write", || std::mem::forget(RwMutex::new(()).write())),
        ("add", || WaitGroup::new().add(1)),
        ("wait", || WaitGroup::new().wait()),
        ("signal", || Cond::new().signal()),
        ("once", || Once::new().call_once(|| ())),
        ("store", || Map::new().store(1, 1)),
        ("try_acquire", || _ = Semaphore::new(1).try_acquire(1)),
    ];
    for (name, operation) in operations {
        assert!(is_ever_interrupted(operation), "{name} never switches");
    }
    assert!(!is_ever_interrupted(|| drop(full())));
}

/// Whether some seed runs another goroutine in the middle of `operation`.
fn is_ever_interrupted(operation: fn()) -> bool {
    let seen = outcomes(60, move || {
        let inside = Arc::new(AtomicBool::new(false));
        let observer = go!([inside] move || inside.load(SeqCst));
        inside.store(true, SeqCst);
        operation();
        inside.store(false, SeqCst);
        observer.join().unwrap()
    });
    seen.contains(&true)
}

fn choice_among_ready_arms() -> usize {
    let closed = Chan::<()>::new(0);
    closed.close();
    select! {
        recv(closed) => 0,
        recv(closed) => 1,
        recv(closed) => 2,
    }
}

#[test]
fn the_seed_decides_a_select() {
    assert_eq!(outcomes(40, choice_among_ready_arms), [0, 1, 2]);
    let choices = || run(|| [(); 64].map(|()| choice_among_ready_arms()));
    assert_eq!(choices(), choices());
}

#[test]
fn the_seed_decides_between_a_timeout_and_a_reply_that_takes_as_long() {
    let winners = outcomes(100, || {
        let (context, _cancel) = Context::background().with_timeout(SECOND);
        let (timeout, reply) = (time::after(SECOND), Chan::new(1));
        let server = go!([reply] move || {
            time::sleep(SECOND);
            reply.send(());
        });
        let winner = select! {
            recv(context.done()) => "context",
            recv(reply) => "reply",
            recv(timeout) => "timeout",
        };
        server.join().unwrap();
        winner
    });
    assert_eq!(winners, ["context", "reply", "timeout"]);
}
