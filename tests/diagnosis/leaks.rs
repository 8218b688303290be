//! `Dump::leaks`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use gopark::LeakReason::{self, *};
use gopark::context::Context;
use gopark::goroutine::Id;
use gopark::sync::{Mutex, WaitGroup};
use gopark::{Chan, Dump, Handle, Runtime, Select, go, scope, select, synctest, time};
use gopark_testkit::{run_with, wait_parked, wait_until, watchdog};

use crate::{SECOND, assert_mentions, dump_when, dump_when_parked, forever, tracked};

fn untracked(f: impl Fn() + Copy + Send + 'static) {
    for procs in [1, 2, 8] {
        run_with(Runtime::builder().procs(procs).track_locks(false), f);
    }
}

fn reasons(dump: &Dump) -> Vec<(Id, LeakReason)> {
    let leaks = dump.leaks().into_iter();
    leaks.map(|leak| (leak.goroutine.id, leak.reason)).collect()
}

/// Waits for these leaks, and asserts that there is no other.
#[track_caller]
fn assert_leaks(expected: &[(Id, LeakReason)]) -> Dump {
    let mut expected = expected.to_vec();
    expected.sort_by_key(|&(id, _)| id);
    let dump = dump_when(|dump| dump.leaks().len() >= expected.len());
    assert_eq!(reasons(&dump), expected, "{dump}");
    dump
}

#[test]
fn a_wait_on_channels_that_nobody_else_has_is_a_leak() {
    untracked(|| {
        let (reply, jobs, quit) = (Chan::new(0), Chan::<u8>::new(4), Chan::<String>::new(0));
        let (sender, receiver) = (reply.sender(), jobs.receiver());
        let leaked = [
            go!(move || sender.send(1)).id(),
            go!([reply] move || reply.send(2)).id(),
            go!(move || receiver.into_iter().count()).id(),
            go!([jobs, quit] move || select! {
                recv(jobs) => {}
                recv(None::<Chan<u8>>) => {}
                send(quit, String::new()) => {}
            })
            .id(),
            go!(|| Context::background().done().recv()).id(),
        ];
        assert_eq!(
            reasons(&dump_when_parked(&leaked)),
            [(leaked[4], NoOtherHandle)]
        );
        drop((reply, jobs));
        // The select can still be woken, and could then wake the other on its channel.
        assert_leaks(&[0, 1, 4].map(|index| (leaked[index], NoOtherHandle)));
        drop(quit);
        let dump = assert_leaks(&leaked.map(|id| (id, NoOtherHandle)));
        let words = [
            "leak: nobody who can run has a handle",
            "[chan send]",
            file!(),
        ];
        assert_mentions(&dump.leaks()[0].to_string(), &words);
        assert_eq!(Handle::current().dump_without_backtraces().leaks().len(), 5);
    });
}

#[test]
fn an_idle_pool_is_no_leak_however_it_shares_its_channel() {
    static JOBS: LazyLock<Chan<u8>> = LazyLock::new(|| Chan::new(0));
    untracked(|| {
        let (cloned, shared) = (Chan::<u8>::new(0), Arc::new(Chan::<u8>::new(0)));
        let (borrowed, (context, _cancel)) =
            (Chan::<u8>::new(0), Context::background().with_cancel());
        scope(|s| {
            for _ in 0..3 {
                go!([cloned] move || cloned.recv());
                go!([shared] move || shared.recv());
                go!(|| JOBS.recv());
                s.spawn(|| borrowed.recv());
                go!([context] move || context.done().recv());
                go!(|| time::after(3600 * SECOND).recv());
                go!(|| select! {
                    recv(Chan::<u8>::new(0)) => {}
                    recv(time::after(3600 * SECOND)) => {}
                });
            }
            wait_parked(21);
            assert_leaks(&[]);
            borrowed.close();
        });
    });
}

#[test]
fn a_handle_that_is_lent_to_a_scope_counts_while_a_borrower_can_run() {
    untracked(|| {
        let gate = forever(WaitGroup::new());
        gate.add(1);
        let parent = go!(|| {
            let results = Chan::<u8>::new(0);
            scope(|s| {
                s.spawn(|| (gate.wait(), results.len()));
                results.recv()
            })
        });
        wait_parked(2);
        assert_leaks(&[]);
        gate.done();
        assert_leaks(&[(parent.id(), NoOtherHandle)]);
    });
}

#[test]
fn a_scope_whose_goroutines_wait_on_its_own_channel_has_leaked() {
    untracked(|| {
        let child = Chan::new(1);
        let parent = go!([child] move || {
            let results = Chan::new(0);
            scope(|s| child.send(s.spawn(|| results.send(1)).id()));
        });
        assert_leaks(&[(parent.id(), Scope), (child.recv().unwrap(), NoOtherHandle)]);
    });
}

#[test]
fn those_that_wait_only_for_leaked_goroutines_have_leaked() {
    untracked(|| {
        let (numbers, squares) = (Chan::new(0), Chan::new(0));
        let source = go!([numbers] move || (0..1000).for_each(|n: u64| numbers.send(n)));
        let stage = go!([squares] move || numbers.iter().for_each(|n| squares.send(n * n)));
        let (source_id, stage_id) = (source.id(), stage.id());
        let joiner = go!(move || source.join().is_ok()).id();
        assert_eq!(squares.iter().take(3).sum::<u64>(), 5);
        dump_when_parked(&[source_id, stage_id, joiner]);
        assert_leaks(&[]);
        drop(squares);
        assert_leaks(&[
            (stage_id, NoOtherHandle),
            (source_id, HandleWith(stage_id)),
            (joiner, Joins(source_id)),
            (go!(|| Select::new().wait()).id(), EmptySelect),
        ]);
    });
}

#[test]
fn a_leaked_client_does_not_make_a_leak_of_the_pool_that_it_used() {
    untracked(|| {
        let jobs = Arc::new(Chan::<u8>::new(0));
        for _ in 0..2 {
            let jobs = jobs.receiver();
            go!(move || jobs.iter().count());
        }
        let client = go!([jobs] move || (jobs.send(1), Chan::new(0).send(())));
        wait_parked(3);
        assert_leaks(&[(client.id(), NoOtherHandle)]);
    });
}

#[test]
fn those_that_wait_on_a_deadlock_or_a_leaked_holder_have_leaked() {
    tracked(|| {
        let ((twice, kept), done) = (forever((Mutex::new(()), Mutex::new(()))), Chan::new(0));
        let stuck = go!([done] move || (drop((twice.lock(), twice.lock())), done.send(()))).id();
        let holder = go!(|| (kept.lock(), Chan::new(0).send(())).1).id();
        dump_when_parked(&[stuck, holder]);
        assert_leaks(&[
            (stuck, Deadlock),
            (holder, NoOtherHandle),
            (go!(|| drop(twice.lock())).id(), Deadlock),
            (go!(|| drop(kept.lock())).id(), LockHeldBy(holder)),
            (go!(move || done.recv()).id(), HandleWith(stuck)),
        ]);
    });
}

#[test]
fn a_send_under_a_lock_that_its_only_receiver_wants_is_a_leak() {
    run_with(Runtime::builder().track_locks(true), || {
        let (state, events) = (forever(Mutex::new(())), Chan::new(0));
        let sender = go!([events] move || (state.lock(), events.send(())).1).id();
        dump_when_parked(&[sender]);
        let receiver = go!(move || (drop(state.lock()), events.recv())).id();
        assert_leaks(&[
            (sender, HandleWith(receiver)),
            (receiver, LockHeldBy(sender)),
        ]);
    });
}

#[test]
fn goroutines_that_take_turns_on_a_channel_of_their_own_are_no_leak() {
    untracked(|| {
        let stop = forever(AtomicBool::new(false));
        let pair = |_| {
            let table = Chan::new(0);
            go!([table] move || while let Some(()) = table.recv() { table.send(()) });
            go!(move || {
                while !stop.load(Relaxed) {
                    table.send(());
                    table.recv();
                }
                table.close();
            })
        };
        let (pairs, handle) = ([(); 4].map(pair), Handle::current());
        let look = move || (0..150).all(|_| handle.dump_without_backtraces().leaks().is_empty());
        let lookers = [look.clone(), look].map(std::thread::spawn);
        wait_until(|| lookers.iter().all(|looker| looker.is_finished()));
        assert!(lookers.into_iter().all(|looker| looker.join().unwrap()));
        stop.store(true, Relaxed);
        pairs.into_iter().for_each(|pair| pair.join().unwrap());
    });
}

#[test]
fn a_bubble_sees_its_leaks_before_it_ends() {
    let test = || {
        go!(|| Chan::new(0).send(()));
        synctest::wait();
        panic!("{} leaks", Handle::current().dump().leaks().len())
    };
    let message = gopark_testkit::panic_message::<()>(|| watchdog(move || synctest::run(test)));
    assert_eq!(message, "1 leaks");
}

#[test]
fn a_scope_whose_goroutines_each_spawn_the_next_is_no_leak() {
    fn relay<'s>(s: &'s gopark::Scope<'s, '_>, stop: &'s AtomicBool) {
        if !stop.load(Relaxed) {
            s.spawn(move || relay(s, stop));
        }
    }
    run_with(Runtime::builder().procs(2).track_locks(false), || {
        let stop = forever(AtomicBool::new(false));
        let parent = go!(|| scope(|s| relay(s, stop)));
        dump_when_parked(&[parent.id()]);
        for _ in 0..2_000 {
            assert_eq!(reasons(&Handle::current().dump_without_backtraces()), []);
        }
        stop.store(true, Relaxed);
        parent.join().unwrap();
    });
}
