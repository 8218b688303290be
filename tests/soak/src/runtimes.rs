//! Runtimes and bubbles that come and go beside the round's.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use gopark::context::Context;
use gopark::sync::{Mutex, RwMutex, Semaphore};
use gopark::{Chan, Runtime, blocking, go, select, synctest, time};

use crate::actors::{Actor, Ledger, Parcel, build, dawdle, micros, pick};
use crate::{channels, threads};

static MAY_ABANDON: AtomicUsize = AtomicUsize::new(0);

/// Abandoned stacks are never freed, so their number is bounded.
pub fn allow_abandoning(runtimes: usize) {
    MAY_ABANDON.store(runtimes, Relaxed);
}

fn may_abandon() -> bool {
    let spend = |left: usize| left.checked_sub(1);
    MAY_ABANDON.fetch_update(Relaxed, Relaxed, spend).is_ok()
}

fn any_runtime(rng: &mut Rng) -> Runtime {
    build(Runtime::builder().procs(pick(rng, &[1, 2, 8])))
}

/// A drop races with spawns from outside. Each closure runs or is dropped, and each joiner hears.
pub fn short_lived(rng: &mut Rng) -> usize {
    let (runtime, mut own) = (any_runtime(rng), rng.fork());
    let scenario = pick(rng, &[channels::ping_pong, threads::locked]);
    let work = runtime.handle().spawn(move || scenario(&mut own));
    let operations = work.join().expect("it returns");

    let (handle, ledger) = (runtime.handle(), Arc::new(Ledger::default()));
    let issuer = Arc::clone(&ledger);
    let spawner = Actor::start(rng, move |rng| {
        let spawn = |_| {
            dawdle(rng);
            let parcel = issuer.issue(rng);
            let amount = parcel.amount;
            Some((amount, handle.try_spawn(move || parcel).ok()?))
        };
        Vec::from_iter((0..200).map_while(spawn))
    });
    time::sleep(micros(rng, 200));
    if rng.bool() {
        blocking(|| drop(runtime));
    } else {
        drop(runtime);
    }
    let spawned = spawner.join();
    let operations = operations + spawned.len();
    for (amount, goroutine) in spawned {
        let returned = goroutine.join().ok();
        assert!(returned.is_none_or(|parcel| parcel.amount == amount));
    }
    // A drop does not wait long for a thread that the kernel keeps off the processor.
    while ledger.outstanding() > 0 {
        time::sleep(micros(rng, 100));
    }
    operations
}

/// Waiters whose runtime is gone take no value and no lock from the living.
pub fn abandon(rng: &mut Rng) -> usize {
    if !may_abandon() {
        return 0;
    }
    let (runtime, count) = (any_runtime(rng), rng.usize(1..8));
    let state = Arc::new((Chan::new(0), Mutex::new(())));
    let held = state.1.lock();
    let start = |_| {
        let (state, style) = (Arc::clone(&state), rng.u8(..4));
        runtime.handle().spawn(move || match style {
            0 => _ = state.0.recv(),
            1 => drop(state.1.lock()),
            2 => select! {
                recv(state.0) => {}
                recv(Chan::<()>::new(0)) => {}
            },
            _ => loop {
                gopark::yield_now();
            },
        })
    };
    let doomed: Vec<_> = (0..count).map(start).collect();
    let survivor = Arc::clone(&state);
    let survivor = Actor::start(rng, move |_| {
        drop(survivor.1.lock());
        survivor.0.recv()
    });
    time::sleep(micros(rng, 500));
    blocking(|| drop(runtime));
    assert!(doomed.into_iter().all(|doomed| doomed.join().is_err()));
    drop(held);
    state.0.send(count);
    assert_eq!(survivor.join(), Some(count));
    count
}

/// A runtime is dropped just as its goroutines have been handed parcels, locks and a permit. Every
/// one of those is still there afterwards.
pub fn handed_over(rng: &mut Rng) -> usize {
    let (runtime, count, ledger) = (any_runtime(rng), rng.usize(1..12), Ledger::default());
    let (inbox, ring) = (Chan::<Parcel>::new(0), Chan::new(count));
    let locks = Arc::new((Mutex::new(0), RwMutex::new(()), Semaphore::new(1)));
    let held = (locks.0.lock(), locks.1.write(), locks.2.try_permit(1));
    // Then they pass the parcels round for ever, and have to be stopped between two.
    let is_endless = may_abandon();
    for _ in 0..count {
        let (inbox, ring, locks, style) = (inbox.clone(), ring.clone(), locks.clone(), rng.u8(..4));
        runtime.handle().spawn(move || {
            let parcel = inbox.recv().expect("it is open");
            match style {
                0 => drop(locks.1.read()),
                1 => drop(locks.1.write()),
                2 => drop(locks.2.permit(&Context::background(), 1)),
                _ => gopark::yield_now(),
            }
            *locks.0.lock() += parcel.amount;
            ring.send(parcel);
            if is_endless {
                ring.iter().for_each(|parcel| ring.send(parcel));
            }
        });
    }
    let parcels = Vec::from_iter((0..count).map(|_| ledger.issue(rng)));
    let total: u64 = parcels.iter().map(|parcel| parcel.amount).sum();
    parcels.into_iter().for_each(|parcel| inbox.send(parcel));
    time::sleep(micros(rng, 200));
    drop(held);
    blocking(|| drop(runtime));

    let arrived: u64 = ring.iter().take(count).map(|parcel| parcel.amount).sum();
    assert_eq!((arrived, *locks.0.lock()), (total, total));
    assert!(locks.1.try_write().is_some() && locks.2.try_acquire(1));
    assert_eq!(ledger.outstanding(), 0);
    count
}

/// A bubble's clock stays virtual, whatever the runtimes beside it do.
pub fn bubble(rng: &mut Rng) -> usize {
    const SLEEPS: u32 = 100;
    let seeds = rng.u64(1..4);
    synctest::explore(seeds, || {
        let (start, hour) = (time::now(), Duration::from_secs(3_600));
        let sleep = move || {
            for hours in 1..=SLEEPS {
                time::sleep(hour);
                assert_eq!(time::now() - start, hours * hour);
            }
        };
        let other = go!(sleep);
        sleep();
        other.join().expect("it returns");
    });
    2 * SLEEPS as usize * seeds as usize
}
