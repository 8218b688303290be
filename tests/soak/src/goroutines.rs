//! Starting, joining, failing and looking at goroutines.

use std::cell::Cell;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;

use fastrand::Rng;
use gopark::context::Context;
use gopark::sync::{ErrGroup, Mutex};
use gopark::{Chan, Handle, block_on, defer, go, goroutine, goroutine_local, scope, time};

use crate::actors::{Actor, Ledger, dawdle, micros};

goroutine_local!(static MARK: Cell<u64> = Cell::new(0));

/// Every node of a tree runs once, and keeps its identity across its parks.
pub fn spawn_tree(rng: &mut Rng) -> usize {
    fn node(mut rng: Rng, cells: &mut [u8]) {
        let (id, mark) = (goroutine::id(), rng.u64(1..));
        assert_eq!(MARK.replace(mark), 0);
        let (own, rest) = cells.split_first_mut().expect("a node has a cell");
        *own += 1;
        let share = rest.len().div_ceil(rng.usize(2..40)).max(1);
        scope(|s| {
            for cells in rest.chunks_mut(share) {
                let rng = rng.fork();
                s.spawn(|| node(rng, cells));
            }
        });
        dawdle(&mut rng);
        assert_eq!((goroutine::id(), MARK.get()), (id, mark));
    }
    let (mut cells, rng) = (vec![0; rng.usize(1..1_000)], rng.fork());
    scope(|s| _ = s.spawn(|| node(rng, &mut cells)));
    assert!(cells.iter().all(|visits| *visits == 1));
    cells.len()
}

/// A result is dropped once, whether it is awaited, joined late or left.
pub fn futures(rng: &mut Rng) -> usize {
    let (count, runtime) = (rng.usize(1..100), Handle::current());
    let ledger = Arc::new(Ledger::default());
    let issuer = Arc::clone(&ledger);
    let waiter = Actor::start(rng, move |rng| {
        for _ in 0..count {
            let (parcel, mut own) = (issuer.issue(rng), rng.fork());
            let amount = parcel.amount;
            let mut child = runtime.spawn(move || {
                dawdle(&mut own);
                parcel
            });
            dawdle(rng);
            let result = match rng.u8(..3) {
                0 => continue,
                1 => block_on(child),
                _ => {
                    let (context, _) = Context::background().with_timeout(micros(rng, 50));
                    assert!(child.wait_context(&context).is_err() || child.is_finished());
                    child.join()
                }
            };
            assert_eq!(result.expect("it returns").amount, amount);
        }
    });
    waiter.join();
    while ledger.outstanding() > 0 {
        time::sleep(micros(rng, 100));
    }
    count
}

/// Goroutines park while they unwind. Each keeps its panic, and `dawdle` checks the bystanders.
pub fn panics(rng: &mut Rng) -> usize {
    let (count, cleaned, farewells) = (rng.u64(1..12), Arc::new(Mutex::new(0)), Chan::new(0));
    let start = |number: u64| {
        let mut rng = rng.fork();
        go!([cleaned, farewells] move || {
            dawdle(&mut rng);
            defer! {
                let mut cleaned = cleaned.lock();
                time::sleep(micros(&mut rng, 50));
                *cleaned += 1;
                drop(cleaned);
                farewells.send(number);
                assert!(thread::panicking());
            }
            resume_unwind(Box::new(number));
        })
    };
    let failing: Vec<_> = (1..=count).map(start).collect();
    let heard: u64 = farewells.iter().take(failing.len()).sum();
    assert_eq!(heard, (1..=count).sum());
    for (number, goroutine) in (1..).zip(failing) {
        let payload = goroutine.join().expect_err("it panicked");
        assert_eq!(payload.downcast_ref::<u64>(), Some(&number));
        dawdle(rng);
    }
    assert_eq!(*cleaned.lock(), count);
    3 * count as usize
}

/// One member's error or panic reaches the waiter, and releases all the other members.
pub fn err_group(rng: &mut Rng) -> usize {
    let (members, by_panic) = (rng.usize(1..30), rng.bool());
    let culprit = rng.usize(..members);
    let (group, context) = ErrGroup::with_context(&Context::background());
    group.set_limit(rng.usize(culprit + 1..=members));
    for member in 0..members {
        let (context, mut rng) = (context.clone(), rng.fork());
        group.go(move || {
            dawdle(&mut rng);
            match (member == culprit, by_panic) {
                (true, true) => resume_unwind(Box::new(member)),
                (true, false) => Err(member),
                (false, _) => context.done().recv().map_or(Ok(()), |()| Err(member)),
            }
        });
    }
    match group.wait_catching_panic() {
        Ok(result) => assert_eq!((result, by_panic), (Err(culprit), false)),
        Err(payload) => assert_eq!(payload.downcast_ref(), Some(&culprit)),
    }
    members
}

/// A dump that races with spawns lists a goroutine that stays put, and lists it once.
pub fn dumps(rng: &mut Rng) -> usize {
    let (runtime, release, count) = (Handle::current(), Chan::<()>::new(0), rng.usize(1..6));
    let released = release.receiver();
    let builder = goroutine::Builder::new().name("witness");
    let witness = builder.stack_size(128 << 10).spawn(move || released.recv());
    let id = witness.id();
    let inspector = Actor::start(rng, move |_| {
        for _ in 0..count {
            let dump = runtime.dump();
            let listed = dump.goroutines.iter().filter(|listed| listed.id == id);
            let names: Vec<_> = listed.map(|listed| listed.name.as_deref()).collect();
            assert_eq!(names, [Some("witness")]);
            assert!(dump.to_string().contains("\"witness\""));
            assert!(runtime.stats().goroutines > 0);
        }
    });
    let spawned = spawn_tree(rng);
    inspector.join();
    release.close();
    assert_eq!(witness.join().expect("it returns"), None);
    count + spawned
}
