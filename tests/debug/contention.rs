//! The profiles `block` and `mutex`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use gopark::sync::{Mutex, MutexGuard, RwMutex};
use gopark::{Chan, Handle, go, goroutine, scope, time};
use gopark_testkit::{
    isolated, on_procs, run, run_serial, runtime, wait_parked, wait_parked_in, wait_until, watchdog,
};

use crate::support::{Profile, Response, begin_get, get_text, serve};

/// Far above the threshold of a quiet program, so that every such wait is sampled.
const HOLD: Duration = Duration::from_millis(20);

/// Lets `waiters` goroutines wait, and then drops the guard. Returns how long they surely waited.
#[inline(never)]
fn hold_long<G>(guard: G, runtime: &Handle, waiters: usize) -> Duration {
    wait_parked_in(runtime, waiters);
    let start = Instant::now();
    time::sleep(HOLD);
    let held = start.elapsed();
    drop(guard);
    black_box(held) * waiters as u32
}

#[inline(never)]
fn hold_briefly<G>(guard: G) {
    drop(guard);
    black_box(());
}

#[inline(never)]
fn take(lock: &Mutex<()>) -> MutexGuard<'_, ()> {
    black_box(lock.lock())
}

#[inline(never)]
fn await_order(orders: &Chan<()>) {
    black_box(orders.recv());
}

#[inline(never)]
fn await_later_order(orders: &Chan<()>) {
    black_box(orders.recv().is_some());
}

/// Has a goroutine block in `wait` for at least `HOLD`.
fn block_in(wait: fn(&Chan<()>)) {
    let orders = Chan::new(0);
    let waiter = go!([orders] move || wait(&orders));
    wait_parked(1);
    time::sleep(HOLD);
    orders.close();
    waiter.join().unwrap();
}

#[test]
fn block_has_each_wait_under_the_waiter_but_no_sleep() {
    on_procs(|| {
        let (server, start) = (serve(), Instant::now());
        (0..3).for_each(|_| block_in(await_order));
        let elapsed = start.elapsed();
        let profile = Profile::get(server.local_addr(), "block");
        assert_eq!(profile.count("await_order"), 3, "{profile:#?}");
        assert!(
            (3 * HOLD..elapsed).contains(&profile.delay("await_order")),
            "{profile:#?}"
        );
        assert!(
            profile
                .0
                .iter()
                .all(|entry| !entry.labels.contains("sleep"))
        );
        assert!(Profile::get(server.local_addr(), "mutex").0.is_empty());
        let text = get_text(server.local_addr(), "/debug/pprof/block?debug=2");
        assert!(
            text.starts_with("--- contention:\ncycles/second=1000000000\n"),
            "{text}"
        );
    });
}

#[test]
fn mutex_charges_the_slow_holder_for_the_whole_queue() {
    on_procs(|| {
        let (server, lock) = (serve(), Mutex::new(()));
        let waited = scope(|s| {
            let guard = take(&lock);
            (0..8).for_each(|_| drop(s.spawn(|| hold_briefly(take(&lock)))));
            hold_long(guard, &Handle::current(), 8)
        });
        let mutex = Profile::get(server.local_addr(), "mutex");
        assert!(mutex.delay("hold_long") >= waited, "{mutex:#?}");
        assert_eq!(mutex.count("hold_long"), 1);
        let block = Profile::get(server.local_addr(), "block");
        assert!(
            block.count("take") >= 8 && block.delay("take") >= waited,
            "{block:#?}"
        );
    });
}

#[test]
fn mutex_charges_the_holder_and_not_whoever_cancels_a_wait() {
    #[inline(never)]
    fn call_off(cancel: &gopark::context::Cancel) {
        cancel.cancel();
        black_box(());
    }
    on_procs(|| {
        let (server, lock) = (serve(), Mutex::new(()));
        let (ctx, cancel) = gopark::context::Context::background().with_cancel();
        let waited = scope(|s| {
            let guard = take(&lock);
            s.spawn(|| hold_briefly(take(&lock)));
            let leaver = s.spawn(|| lock.lock_context(&ctx).is_err());
            wait_parked(2);
            time::sleep(HOLD);
            call_off(&cancel);
            assert!(leaver.join().unwrap());
            2 * HOLD + hold_long(guard, &Handle::current(), 1)
        });
        let mutex = Profile::get(server.local_addr(), "mutex");
        assert_eq!(mutex.count("call_off"), 0, "{mutex:#?}");
        assert!(mutex.delay("hold_long") >= waited, "{mutex:#?}");
    });
}

#[test]
fn waiters_are_grouped_by_their_lock_and_not_by_their_call() {
    on_procs(|| {
        let (server, lock) = (serve(), Mutex::new(()));
        let waited = scope(|s| {
            let guard = lock.lock();
            s.spawn(|| hold_briefly(lock.lock()));
            s.spawn(|| hold_briefly(lock.lock()));
            s.spawn(|| hold_briefly(lock.lock()));
            hold_long(guard, &Handle::current(), 3)
        });
        let mutex = Profile::get(server.local_addr(), "mutex");
        assert!(mutex.delay("hold_long") >= waited, "{mutex:#?}");
    });
}

#[test]
fn an_rw_mutex_charges_its_writer_and_its_last_reader() {
    on_procs(|| {
        let (server, lock) = (serve(), RwMutex::new(()));
        let readers_waited = scope(|s| {
            let guard = lock.write();
            (0..3).for_each(|_| drop(s.spawn(|| drop(lock.read()))));
            hold_long(guard, &Handle::current(), 3)
        });
        let writer_waited = scope(|s| {
            let guard = lock.read();
            s.spawn(|| drop(lock.write()));
            hold_long(guard, &Handle::current(), 1)
        });
        let mutex = Profile::get(server.local_addr(), "mutex");
        for (state, waited) in [(".RLock", readers_waited), (".Lock", writer_waited)] {
            let entries = mutex.0.iter().filter(|entry| entry.labels.contains(state));
            let entries = entries.filter(|entry| entry.functions[0].starts_with("hold_long"));
            assert!(
                entries.map(|entry| entry.delay).sum::<Duration>() >= waited,
                "{mutex:#?}"
            );
        }
    });
}

#[test]
fn a_plain_thread_is_charged_for_the_goroutines_that_it_keeps_waiting() {
    static LOCK: Mutex<()> = Mutex::new(());
    watchdog(|| {
        let runtime = runtime(2);
        let (server, guard) = (runtime.run(serve), LOCK.lock());
        let waiter = runtime.handle().spawn(|| drop(LOCK.lock()));
        let waited = hold_long(guard, &runtime.handle(), 1);
        waiter.join().unwrap();
        let mutex = Profile::get(server.local_addr(), "mutex");
        assert!(mutex.delay("hold_long") >= waited, "{mutex:#?}");
    });
}

#[test]
fn samples_last_from_a_runtimes_first_server_to_its_last() {
    run(2, || {
        block_in(await_order);
        let (first, second) = (serve(), serve());
        block_in(await_order);
        drop(first);
        block_in(await_order);
        gopark::blocking(|| run(1, || block_in(await_order)));
        assert_eq!(
            Profile::get(second.local_addr(), "block").count("await_order"),
            2
        );
        drop(second);
        block_in(await_order);
        let third = serve();
        assert_eq!(
            Profile::get(third.local_addr(), "block").count("await_order"),
            0
        );
    });
}

#[test]
fn a_wait_that_outlasts_one_server_is_not_charged_under_the_next() {
    run(1, || {
        let lock = Mutex::new(());
        let contend = |server| {
            scope(|s| {
                let guard = take(&lock);
                s.spawn(|| drop(take(&lock)));
                wait_parked(1);
                drop(server);
                hold_long(guard, &Handle::current(), 1);
            });
        };
        contend(Some(serve()));
        let (server, start) = (serve(), Instant::now());
        contend(None);
        let elapsed = start.elapsed();
        let mutex = Profile::get(server.local_addr(), "mutex");
        assert!(
            (HOLD..elapsed).contains(&mutex.delay("hold_long")),
            "{mutex:#?}"
        );
    });
}

#[test]
fn seconds_gives_only_what_happened_meanwhile() {
    run(2, || {
        let server = serve();
        block_in(await_order);
        let stream = begin_get(server.local_addr(), "/debug/pprof/block?seconds=1");
        let client = std::thread::spawn(|| Response::read(stream));
        wait_until(|| {
            block_in(await_later_order);
            client.is_finished()
        });
        let response = client.join().unwrap();
        assert!(response.head.contains(r#"filename="block-delta""#));
        let bytes = response.unzipped();
        assert!(bytes.contains("await_later_order") && !bytes.contains("await_order"));
    });
}

#[test]
fn a_nearly_full_stack_is_sampled_and_does_not_overflow() {
    const STACK: usize = 64 << 10;
    /// Half of what a dump wants. A process's first contended lock takes 6 KiB with no server.
    const ROOM: usize = 8 << 10;
    #[inline(never)]
    fn descend(bottom: usize, f: &dyn Fn()) {
        let frame = black_box([0_u8; 128]);
        if frame.as_ptr().addr() - bottom > ROOM {
            descend(bottom, f)
        } else {
            f()
        }
        black_box(&frame);
    }
    fn spawn_deep(f: impl Fn() + Send + 'static) -> gopark::JoinHandle<()> {
        goroutine::Builder::new().stack_size(STACK).spawn(move || {
            let top = std::ptr::from_ref(black_box(&f))
                .addr()
                .next_multiple_of(4096);
            descend(top - STACK, &f);
        })
    }
    static LOCK: Mutex<()> = Mutex::new(());
    isolated(|| {
        run_serial(|| {
            let (server, guard) = (serve(), take(&LOCK));
            let waiters = [(); 2].map(|()| {
                spawn_deep(|| {
                    let guard = take(&LOCK);
                    time::sleep(HOLD);
                    hold_briefly(guard);
                })
            });
            hold_long(guard, &Handle::current(), 2);
            waiters
                .into_iter()
                .for_each(|waiter| waiter.join().unwrap());
            let block = Profile::get(server.local_addr(), "block");
            assert!(block.count("take") >= 2, "{block:#?}");
            assert!(block.of("take").all(|entry| entry.functions.len() > 50));
            assert!(Profile::get(server.local_addr(), "mutex").delay("hold_briefly") >= HOLD);
        });
    });
}

#[test]
fn a_flood_of_short_waits_is_estimated_and_hides_no_long_one() {
    const WAITS: u64 = 200_000;
    run_serial(|| {
        let (server, orders) = (serve(), Chan::new(0));
        let slow = Chan::new(0);
        go!([orders] move || (0..WAITS).for_each(|_| await_order(&orders)));
        for round in 0..WAITS {
            if round == WAITS / 2 {
                go!([slow] move || await_later_order(&slow));
            }
            gopark::yield_now();
            orders.send(());
        }
        slow.close();
        time::sleep(HOLD);
        let profile = Profile::get(server.local_addr(), "block");
        let estimate = profile.count("await_order");
        assert!((WAITS / 2..2 * WAITS).contains(&estimate), "{estimate}");
        assert!(profile.count("await_later_order") > 0, "{profile:#?}");
    });
}
