//! `Pool`.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::Duration;

use gopark_runtime::{Chan, Handle, synctest, time, yield_now};
use gopark_sync::{Pool, PoolGuard};
use gopark_testkit::{in_child, on_procs, panic_message, run, runtime, wait_until, watchdog};

use crate::{Census, OnDrop, Token, in_parallel};

const TICK: Duration = Duration::from_secs(1);

fn on_virtual_clock(f: impl FnOnce() + Send + 'static) {
    watchdog(|| synctest::run(f));
}

/// A pool that numbers its items from 0.
fn numbering(census: &Census) -> Pool<Token> {
    let (census, next) = (census.clone(), AtomicU32::new(0));
    Pool::new(move || census.token(next.fetch_add(1, Ordering::Relaxed)))
}

#[test]
fn an_item_is_made_only_when_there_is_none() {
    on_virtual_clock(|| {
        let pool = numbering(&Census::default());
        assert!(pool.try_get().is_none());
        let items = Vec::from_iter((0..100).map(|_| pool.get()));
        items.into_iter().for_each(|item| pool.put(item));
        let numbers = HashSet::<u32>::from_iter((0..100).map(|_| pool.get().0));
        assert_eq!(numbers, HashSet::from_iter(0..100));
        assert!(pool.try_get().is_none());
        assert_eq!(pool.get().0, 100);
    });
}

#[test]
fn a_guard_puts_its_item_back_unless_it_is_taken() {
    on_virtual_clock(|| {
        let pool = Pool::<Vec<u8>>::default();
        pool.guard().push(1);
        panic_message(|| {
            let mut item = pool.guard();
            item.push(2);
            panic!("unwinding");
        });
        assert_eq!(PoolGuard::into_inner(pool.guard()), [1, 2]);
        assert_eq!(pool.try_get(), None);
    });
}

#[test]
fn making_an_item_may_park_panic_and_use_the_pool() {
    static CALLS: AtomicU32 = AtomicU32::new(0);
    static POOL: Pool<u32> = Pool::new(|| {
        assert!(CALLS.fetch_add(1, Ordering::Relaxed) > 0, "the first fails");
        POOL.put(2);
        time::sleep(TICK / 10);
        1
    });
    on_virtual_clock(|| {
        assert_eq!(panic_message(|| _ = POOL.get()), "the first fails");
        assert_eq!((POOL.get(), POOL.get()), (1, 2));
    });
}

#[test]
fn dropping_the_pool_drops_its_items_and_its_closure() {
    on_virtual_clock(|| {
        let census = Census::default();
        let template = census.token(0);
        let pool = Pool::new(move || template.clone());
        (0..3).for_each(|n| pool.put(census.token(n)));
        time::sleep(TICK + TICK / 2);
        (0..3).for_each(|n| pool.put(census.token(n)));
        assert_eq!(census.alive(), 7);
        drop(pool);
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn every_item_is_dropped_although_many_drops_panic() {
    on_virtual_clock(|| {
        let (pool, census) = (Pool::new(OnDrop::nothing), Census::default());
        for n in 0..3 {
            let token = census.token(n);
            pool.put(OnDrop::new(move || panic!("item {}", { token }.0)));
        }
        assert!(panic_message(|| drop(pool)).starts_with("item"));
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn idle_items_survive_one_tick_and_are_dropped_at_the_second() {
    on_virtual_clock(|| {
        let census = Census::default();
        let pool = numbering(&census);
        // The timer stops when the pool is empty, so the later rounds have to start it again.
        for _ in 0..3 {
            (0..10).for_each(|n| pool.put(census.token(n)));
            time::sleep(TICK + TICK / 2);
            assert_eq!(census.alive(), 10);
            time::sleep(TICK);
            assert_eq!(census.alive(), 0);
        }
    });
}

#[test]
fn items_in_use_stay_while_the_surplus_of_a_burst_goes() {
    on_virtual_clock(|| {
        let census = Census::default();
        let pool = numbering(&census);
        drop(Vec::from_iter((0..100).map(|_| pool.guard())));
        for _ in 0..20 {
            time::sleep(TICK * 7 / 10);
            assert!(pool.guard().0 < 100, "it was made anew");
        }
        assert_eq!(census.alive(), 1);
    });
}

#[test]
fn aged_items_are_dropped_where_they_may_park() {
    on_virtual_clock(|| {
        let drops = Chan::new(0);
        let pool = Pool::new(OnDrop::nothing);
        let sender = drops.clone();
        pool.put(OnDrop::new(move || {
            sender.send(Handle::try_current().is_some());
        }));
        time::sleep(3 * TICK);
        assert_eq!(drops.try_recv(), Ok(true));
    });
}

#[test]
fn the_next_use_restarts_ageing_that_ended_with_its_runtime() {
    static POOL: Pool<Token> = Pool::new(|| unreachable!("it has items"));
    let census = Census::default();
    let items = [census.token(0), census.token(1)];
    on_virtual_clock(|| items.into_iter().for_each(|item| POOL.put(item)));
    on_virtual_clock(move || {
        time::sleep(3 * TICK);
        assert_eq!(census.alive(), 2);
        POOL.get();
        time::sleep(3 * TICK);
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_put_while_a_bubble_ends_does_not_stop_ageing_for_good() {
    static POOL: Pool<Token> = Pool::new(|| unreachable!("it has items"));
    let census = Census::default();
    let (first, second) = (census.token(0), census.token(1));
    on_virtual_clock(|| {
        let put = OnDrop::new(|| POOL.put(first));
        // It never fires, so its closure is dropped with the bubble.
        time::after_func(TICK, move || _ = std::hint::black_box(&put));
    });
    on_virtual_clock(move || {
        POOL.put(second);
        time::sleep(3 * TICK);
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn the_real_clock_ages_pools_of_plain_threads_and_of_idle_runtimes() {
    watchdog(|| {
        let census = Census::default();
        let (of_thread, of_runtime) = (numbering(&census), numbering(&census));
        drop(of_thread.guard());
        let runtime = runtime(2);
        let _kept = runtime.run(|| {
            drop(of_runtime.guard());
            of_runtime
        });
        wait_until(|| census.alive() == 0);
    });
}

#[test]
fn ageing_hides_no_deadlock() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            // Dropping this item refills the pool, so ticks never end.
            static POOL: Pool<OnDrop> = Pool::new(OnDrop::nothing);
            fn refill() {
                POOL.put(OnDrop::new(refill));
            }
            refill();
            Chan::<()>::new(0).recv();
        });
    });
    assert!(!outcome.status.success());
    assert!(outcome.stderr.contains("all goroutines are asleep"));
}

#[test]
fn another_thread_finds_all_items_but_the_private_one() {
    // The virtual clock keeps the items from ageing on a slow machine.
    on_virtual_clock(|| {
        let pool = Pool::<u32>::default();
        (0..10).for_each(|n| pool.put(n));
        let take_all = || HashSet::<u32>::from_iter(std::iter::from_fn(|| pool.try_get()));
        let found = thread::scope(|s| s.spawn(take_all).join().unwrap());
        assert_eq!(found, HashSet::from_iter(1..10));
        assert_eq!(pool.try_get(), Some(0));
    });
}

/// Marks each item while it is held, to catch one that is given to two callers.
fn use_heavily(pool: &Pool<(Token, Box<u32>)>, user: u32, pause: fn()) {
    for round in 0..1000 {
        let mut held = Vec::from_iter((0..=round % 3).map(|_| pool.guard()));
        for item in &mut held {
            assert_eq!(std::mem::replace(&mut *item.1, user + 1), 0);
        }
        if round % 8 == 0 {
            pause();
        }
        for item in &mut held {
            assert_eq!(std::mem::take(&mut *item.1), user + 1);
        }
    }
}

#[test]
fn no_item_is_shared_or_lost_among_runtimes_and_threads() {
    on_procs(|| {
        let census = Census::default();
        let theirs = census.clone();
        let pool = std::sync::Arc::new(Pool::new(move || (theirs.token(0), Box::new(0))));
        let (second, plain) = (pool.clone(), pool.clone());
        let others = [
            thread::spawn(move || {
                run(2, move || {
                    in_parallel(4, |n| use_heavily(&second, 100 + n, yield_now));
                });
            }),
            thread::spawn(move || use_heavily(&plain, 200, thread::yield_now)),
        ];
        in_parallel(8, |n| use_heavily(&pool, n, yield_now));
        others.into_iter().for_each(|other| other.join().unwrap());
        drop(pool);
        wait_until(|| census.alive() == 0);
    });
}

#[test]
fn a_goroutine_that_gave_its_p_away_leaves_the_private_item_alone() {
    run(1, || {
        // On a slow machine a tick may make a victim of the item, which anyone can take.
        let missed = (0..100).any(|_| {
            let pool = Pool::<u32>::default();
            pool.put(1);
            gopark_runtime::blocking(|| pool.try_get()).is_none()
        });
        assert!(missed);
    });
}
