//! What a goroutine was handed, or had begun, when its runtime was dropped still gets to others.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use gopark::context::Context;
use gopark::sync::{
    Cond, ErrGroup, Mutex, Once, OnceValue, RwMutex, Semaphore, SingleFlight, WaitGroup,
};
use gopark::{Chan, Runtime, yield_now};
use gopark_testkit::{panic_message, runtime, wait_parked_in, wait_until, watchdog};

/// A runtime of one P, with a goroutine parked in `wait`.
fn parked_in(wait: impl FnOnce() + Send + 'static) -> Runtime {
    let runtime = runtime(1);
    runtime.handle().spawn(wait);
    wait_parked_in(&runtime.handle(), 1);
    runtime
}

/// Has `wake` queue the runtime's one goroutine behind 120 ms of work, and drops the runtime.
fn drop_behind_work(doomed: Runtime, wake: impl FnOnce()) {
    let gate = Chan::<()>::new(0);
    for gate in vec![gate.clone(); 120] {
        doomed.handle().spawn(move || {
            gate.recv();
            let start = Instant::now();
            while start.elapsed() < Duration::from_millis(1) {}
        });
    }
    wait_parked_in(&doomed.handle(), 121);
    gate.close();
    wake();
    drop(doomed);
}

/// Parks a goroutine in `doomed` and one of another runtime in `live`, which `end` must release.
fn assert_released(doomed: fn(), live: fn(), end: impl FnOnce(Runtime)) {
    let (doomed, alive) = (parked_in(doomed), runtime(1));
    let live = alive.handle().spawn(live);
    wait_parked_in(&alive.handle(), 1);
    end(doomed);
    live.join().unwrap();
}

fn park_for_ever() {
    Chan::<()>::new(0).recv();
}

#[test]
fn a_mutex_whose_waiter_was_woken_goes_to_the_next() {
    static MUTEX: Mutex<()> = Mutex::new(());
    watchdog(|| {
        let (held, lock) = (MUTEX.lock(), || drop(MUTEX.lock()));
        assert_released(lock, lock, |doomed| drop_behind_work(doomed, || drop(held)));
    });
}

#[test]
fn an_rw_mutex_that_a_reader_or_a_writer_was_given_comes_back() {
    static LOCK: RwMutex<()> = RwMutex::new(());
    watchdog(|| {
        let writing = LOCK.write();
        drop_behind_work(parked_in(|| drop(LOCK.read())), || drop(writing));
        assert!(LOCK.try_write().is_some());
        let reading = LOCK.read();
        drop_behind_work(parked_in(|| drop(LOCK.write())), || drop(reading));
        assert!(LOCK.try_write().is_some());
    });
}

#[test]
fn weight_that_was_granted_comes_back() {
    static SEMAPHORE: Semaphore = Semaphore::new(1);
    watchdog(|| {
        let held = SEMAPHORE.try_permit(1);
        let doomed = parked_in(|| drop(SEMAPHORE.permit(&Context::background(), 1)));
        drop_behind_work(doomed, || drop(held));
        assert!(SEMAPHORE.try_acquire(1));
    });
}

#[test]
fn a_large_request_that_is_abandoned_holds_back_no_smaller_one() {
    static SEMAPHORE: Semaphore = Semaphore::new(2);
    fn acquire(weight: usize) {
        SEMAPHORE.acquire(&Context::background(), weight).unwrap();
    }
    acquire(1);
    watchdog(|| assert_released(|| acquire(2), || acquire(1), drop));
}

#[test]
fn a_signal_whose_waiter_cannot_get_the_lock_back_goes_to_the_next() {
    static MUTEX: Mutex<()> = Mutex::new(());
    static COND: Cond = Cond::new();
    let wait = || COND.wait(&mut MUTEX.lock());
    watchdog(move || {
        assert_released(wait, wait, |doomed| {
            let _held = MUTEX.lock();
            COND.signal();
            drop(doomed);
        });
    });
}

#[test]
fn a_broadcast_is_not_passed_on_to_a_later_waiter() {
    static MUTEXES: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    static COND: Cond = Cond::new();
    watchdog(|| {
        let doomed = parked_in(|| COND.wait(&mut MUTEXES[0].lock()));
        let _held = MUTEXES[0].lock();
        COND.broadcast();
        let (alive, (ctx, cancel)) = (runtime(1), Context::background().with_cancel());
        let wait = move || COND.wait_context(&mut MUTEXES[1].lock(), &ctx);
        let later = alive.handle().spawn(wait);
        wait_parked_in(&alive.handle(), 1);
        drop(doomed);
        cancel.cancel();
        assert!(later.join().unwrap().is_err());
    });
}

#[test]
fn a_waiter_that_is_handed_a_lock_is_not_stopped_inside_it() {
    static MUTEX: Mutex<()> = Mutex::new(());
    static SHARED: RwMutex<()> = RwMutex::new(());
    fn work<G>(_guard: G) {
        let results = Chan::new(100);
        (0..100).for_each(|n| results.send(n));
    }
    fn check<G>(held: G, wait: fn()) {
        drop_behind_work(parked_in(wait), || drop(held));
        assert!(MUTEX.try_lock().is_some() && SHARED.try_write().is_some());
    }
    watchdog(|| {
        check(MUTEX.lock(), || work(MUTEX.lock()));
        check(SHARED.write(), || work(SHARED.read()));
        check(SHARED.read(), || work(SHARED.write()));
    });
}

#[test]
fn a_once_whose_function_is_abandoned_runs_the_next_callers() {
    static ONCE: Once = Once::new();
    static VALUE: OnceValue<()> = OnceValue::new(park_for_ever);
    watchdog(|| {
        let second = || {
            let mut ran = false;
            ONCE.call_once(|| ran = true);
            assert!(ran && ONCE.is_completed());
        };
        assert_released(|| ONCE.call_once(park_for_ever), second, drop);
        let second = || assert!(panic_message(|| VALUE.get()).contains("runtime was dropped"));
        assert_released(|| *VALUE.get(), second, drop);
    });
}

#[test]
fn a_flight_whose_leader_is_abandoned_ends_and_frees_its_key() {
    let leads: [fn(&SingleFlight<u8, ()>); 2] = [
        |flights| _ = flights.call(0, park_for_ever),
        |flights| _ = flights.call_chan(0, park_for_ever),
    ];
    for lead in leads {
        watchdog(move || {
            let flights = SingleFlight::new();
            let shared = flights.clone();
            let doomed = parked_in(move || lead(&shared));
            let follower = flights.call_chan(0, || unreachable!());
            drop(doomed);
            assert_eq!(follower.recv(), None);
            assert_eq!(flights.call(0, || ()), ((), false));
        });
    }
}

#[test]
fn groups_count_off_their_abandoned_members() {
    watchdog(|| {
        let (doomed, group, errors) = (
            runtime(1),
            Arc::new(WaitGroup::new()),
            ErrGroup::<()>::new(),
        );
        let shared = (Arc::clone(&group), errors.clone());
        doomed.run(move || {
            shared.0.go(park_for_ever);
            shared.1.go(|| (park_for_ever(), Ok(())).1);
        });
        wait_parked_in(&doomed.handle(), 2);
        drop(doomed);
        group.wait();
        assert!(panic_message(|| errors.wait()).contains("never ended"));
    });
}

#[test]
fn goroutines_that_loop_on_nested_locks_stop_outside_them() {
    for procs in [1, 2, 8] {
        watchdog(move || {
            let (doomed, locks) = (runtime(procs), Arc::new([Mutex::new(0), Mutex::new(0)]));
            for id in 0..8 {
                let locks = Arc::clone(&locks);
                doomed.handle().spawn(move || {
                    loop {
                        let _outer = (id % 2 == 0).then(|| locks[0].lock());
                        let mut inner = locks[1].lock();
                        yield_now();
                        *inner += 1;
                    }
                });
            }
            wait_until(|| *locks[1].lock() > 100);
            let outsider = Arc::clone(&locks);
            let outsider = thread::spawn(move || (0..100).for_each(|_| drop(outsider[0].lock())));
            drop(doomed);
            outsider.join().unwrap();
            locks.iter().for_each(|lock| drop(lock.lock()));
        });
    }
}
