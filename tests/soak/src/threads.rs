//! Goroutines that keep, block or hog their thread.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use fastrand::Rng;
use gopark::{Chan, blocking, go, goroutine, lock_os_thread, scope, time, yield_now};

use crate::actors::{compute, dawdle, micros};

/// Never inlined, so that each call looks at the thread that it is on.
#[inline(never)]
fn thread_id() -> ThreadId {
    thread::current().id()
}

/// Runs `f` in `count` goroutines.
fn together(rng: &mut Rng, count: usize, f: impl Fn(&mut Rng) + Sync) {
    scope(|s| {
        for _ in 0..count {
            let (mut rng, f) = (rng.fork(), &f);
            s.spawn(move || f(&mut rng));
        }
    });
}

/// A locked goroutine stays on its thread, and no other comes there.
pub fn locked(rng: &mut Rng) -> usize {
    let (count, each) = (rng.usize(2..8), rng.usize(1..40));
    let (owners, baton) = (Mutex::new(Vec::new()), Chan::new(1));
    together(rng, count, |rng| {
        let me = goroutine::id();
        let lock = rng.bool().then(lock_os_thread);
        let home = lock.as_ref().map(|_| thread_id());
        owners.lock().unwrap().extend(home.map(|home| (home, me)));
        for _ in 0..each {
            baton.send(());
            dawdle(rng);
            baton.recv();
            yield_now();
            let here = thread_id();
            assert!(home.is_none_or(|home| home == here));
            let owners = owners.lock().unwrap();
            assert!(owners.iter().all(|&(at, owner)| at != here || owner == me));
        }
        owners.lock().unwrap().retain(|&(_, owner)| owner != me);
    });
    3 * count * each
}

/// Goroutines block their threads until all have, some with notice and some without.
pub fn barrier(rng: &mut Rng) -> usize {
    let (count, turns, unannounced) = (rng.usize(2..12), rng.usize(1..4), rng.u8(..4));
    let barrier = Barrier::new(count);
    let leaders = AtomicUsize::new(0);
    together(rng, count, |rng| {
        for _ in 0..turns {
            dawdle(rng);
            let passed = if rng.u8(..4) < unannounced {
                barrier.wait()
            } else {
                blocking(|| barrier.wait())
            };
            leaders.fetch_add(passed.is_leader().into(), SeqCst);
        }
    });
    assert_eq!(leaders.into_inner(), turns);
    count * turns
}

/// Goroutines spin until a sleeper has woken and all of them have started.
pub fn hogs(rng: &mut Rng) -> usize {
    let (count, arrived) = (rng.usize(2..4), AtomicUsize::new(0));
    together(rng, count, |rng| {
        time::sleep(micros(rng, 1) * 100);
        arrived.fetch_add(1, SeqCst);
        let (style, own) = (rng.u8(..4), Chan::new(1));
        while arrived.load(SeqCst) < count {
            match style {
                0 => compute(Duration::from_micros(5)),
                1 => yield_now(),
                2 => go!(|| ()).join().expect("it returns"),
                _ => {
                    own.send(());
                    own.recv();
                }
            }
        }
    });
    count
}

/// The holder of a std mutex parks, while the contenders block their threads.
pub fn std_mutex(rng: &mut Rng) -> usize {
    let (count, each, total) = (rng.usize(2..6), rng.usize(1..6), Mutex::new(0));
    together(rng, count, |rng| {
        for _ in 0..each {
            let mut total = total.lock().unwrap();
            let before = *total;
            time::sleep(micros(rng, 30));
            *total = before + 1;
        }
    });
    assert_eq!(total.into_inner().unwrap(), count * each);
    count * each
}
