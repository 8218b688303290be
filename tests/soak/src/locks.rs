//! Locks exclude, and every waiter gets its turn.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use gopark::context::{self, Context};
use gopark::sema;
use gopark::sync::{Cond, Mutex, Once, OnceValue, RwMutex, Semaphore, WaitGroup};

use crate::actors::{Crew, dawdle, micros};

/// Now and then tries a lock with a timeout about as long as the wait.
fn impatiently<Guard>(
    rng: &mut Rng,
    lock: impl FnOnce(&Context) -> Result<Guard, context::Error>,
) -> Option<Guard> {
    let timeout = (rng.u8(..4) == 0).then(|| micros(rng, 100))?;
    lock(&Context::background().with_timeout(timeout).0).ok()
}

/// Transfers between accounts keep the total.
pub fn bank(rng: &mut Rng) -> usize {
    let (clerks, each) = (rng.usize(2..12), rng.usize(1..150));
    let accounts = Arc::new([0_i64; 3].map(Mutex::new));
    let crew = Crew::start(rng, clerks, &accounts, move |accounts, rng| {
        for _ in 0..each {
            let low = rng.usize(..2);
            let (from, to) = (&accounts[low], &accounts[rng.usize(low + 1..3)]);
            let mut from = from.try_lock().unwrap_or_else(|| from.lock());
            let mut to = impatiently(rng, |ctx| to.lock_context(ctx)).unwrap_or_else(|| to.lock());
            let (amount, before) = (rng.i64(-999..999), (*from, *to));
            dawdle(rng);
            (*from, *to) = (before.0 - amount, before.1 + amount);
        }
    });
    crew.join();
    assert_eq!(accounts.iter().map(|a| *a.lock()).sum::<i64>(), 0);
    2 * clerks * each
}

/// No reader sees half a write.
pub fn readers(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(2..12), rng.usize(1..150));
    let pair = Arc::new(RwMutex::new([0_u64; 2]));
    let writes = Crew::start(rng, actors, &pair, move |pair, rng| {
        let mut writes = 0;
        for _ in 0..each {
            if rng.u8(..4) == 0 {
                let mut pair = (pair.try_write())
                    .or_else(|| impatiently(rng, |ctx| pair.write_context(ctx)))
                    .unwrap_or_else(|| pair.write());
                pair[0] += 1;
                dawdle(rng);
                pair[1] += 1;
                writes += 1;
            } else {
                let pair = (pair.try_read())
                    .or_else(|| impatiently(rng, |ctx| pair.read_context(ctx)))
                    .unwrap_or_else(|| pair.read());
                let first = pair[0];
                dawdle(rng);
                assert_eq!(first, pair[1]);
            }
        }
        writes
    });
    assert_eq!([writes.sum(); 2], *pair.read());
    actors * each
}

/// A bounded queue that signals once for each item, so that no signal is to spare.
pub fn cond_queue(rng: &mut Rng) -> usize {
    #[derive(Default)]
    struct Queue {
        items: Mutex<VecDeque<u64>>,
        has_room: Cond,
        has_item: Cond,
    }
    let (pairs, each, room) = (rng.usize(1..5), rng.usize(1..100), rng.usize(1..4));
    let queue = Arc::new(Queue::default());
    let put = Crew::start(rng, pairs, &queue, move |queue, rng| {
        let mut total = 0;
        for _ in 0..each {
            let (item, mut items) = (rng.u64(..1 << 32), queue.items.lock());
            while items.len() == room {
                queue.has_room.wait(&mut items);
            }
            items.push_back(item);
            drop(items);
            dawdle(rng);
            queue.has_item.signal();
            total += item;
        }
        total
    });
    let taken = Crew::start(rng, pairs, &queue, move |queue, rng| {
        let mut total = 0;
        for _ in 0..each {
            let mut items = queue.items.lock();
            while items.is_empty() {
                if rng.u8(..4) == 0 {
                    let (context, _) = Context::background().with_timeout(micros(rng, 100));
                    let _ = queue.has_item.wait_context(&mut items, &context);
                } else {
                    queue.has_item.wait(&mut items);
                }
            }
            total += items.pop_front().expect("there is one");
            match rng.u8(..16) {
                0 => queue.has_room.broadcast(),
                _ => queue.has_room.signal(),
            }
        }
        total
    });
    assert_eq!(put.sum(), taken.sum());
    2 * pairs * each
}

/// Every waiter of a group that is used again and again sees all of that turn's work.
pub fn wait_group(rng: &mut Rng) -> usize {
    let state = Arc::new((Arc::new(WaitGroup::new()), AtomicUsize::new(0)));
    let mut started = 0;
    for _ in 0..rng.usize(1..8) {
        for _ in 0..rng.usize(..40) {
            let (member, mut rng) = (Arc::clone(&state), rng.fork());
            state.0.go(move || {
                dawdle(&mut rng);
                member.1.fetch_add(1, Relaxed);
            });
            started += 1;
        }
        let waiters = Crew::start(rng, 3, &state, move |(group, finished), rng| {
            let (context, _) = Context::background().with_timeout(micros(rng, 100));
            if rng.bool() || group.wait_context(&context).is_err() {
                group.wait();
            }
            assert_eq!(finished.load(Relaxed), started);
        });
        waiters.join();
    }
    started
}

/// Each function runs once, and has ended before any caller goes on.
pub fn once(rng: &mut Rng) -> usize {
    let callers = rng.usize(2..8);
    let cell = |_| {
        let mut rng = rng.fork();
        let value = OnceValue::new(move || {
            dawdle(&mut rng);
            rng.u64(..1 << 32)
        });
        (Once::new(), AtomicUsize::new(0), value)
    };
    let cells: Arc<[_; 50]> = Arc::new(std::array::from_fn(cell));
    let crew = Crew::start(rng, callers, &cells, |cells, rng| {
        let mut total = 0;
        for (once, calls, value) in cells {
            once.call_once(|| {
                dawdle(rng);
                calls.fetch_add(1, Relaxed);
            });
            assert_eq!(calls.load(Relaxed), 1);
            total += value.get();
        }
        total
    });
    let totals = crew.join();
    assert!(totals.iter().all(|total| *total == totals[0]));
    2 * callers * cells.len()
}

/// Units are neither made nor lost, by handoffs or by waits that time out.
pub fn semaphores(rng: &mut Rng) -> usize {
    const UNITS: usize = 4;
    let (actors, each) = (rng.usize(2..10), rng.usize(1..100));
    let state = Arc::new((
        Semaphore::new(UNITS),
        AtomicUsize::new(0),
        AtomicU32::new(2),
    ));
    let crew = Crew::start(rng, actors, &state, move |(weighted, held, word), rng| {
        for _ in 0..each {
            let (weight, mut context) = (rng.usize(1..=UNITS), Context::background());
            if rng.bool() {
                (context, _) = context.with_timeout(micros(rng, 200));
            }
            if let Ok(_permit) = weighted.permit(&context, weight) {
                assert!(held.fetch_add(weight, Relaxed) + weight <= UNITS);
                dawdle(rng);
                held.fetch_sub(weight, Relaxed);
            }
            sema::acquire_mutex(word, rng.bool());
            dawdle(rng);
            sema::release(word, rng.bool());
        }
    });
    crew.join();
    assert!(state.0.try_acquire(UNITS) && !state.0.try_acquire(1));
    assert_eq!(state.2.load(Relaxed), 2);
    2 * actors * each
}
