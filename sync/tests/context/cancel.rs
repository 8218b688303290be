use std::{io, thread};

use gopark::context::Context;
use gopark::context::Error::{self, Canceled, DeadlineExceeded};
use gopark::{Chan, TryRecvError, go, scope, select, synctest, yield_now};
use gopark_testkit::{on_procs, panic_message, run, wait_parked, watchdog};

use crate::{HOUR, assert_state, cause, simulate};

#[test]
fn the_roots_are_never_done() {
    for root in [Context::background(), Context::todo(), Context::default()] {
        assert_state(&root, None);
        assert_eq!(root.deadline(), None);
    }
}

#[test]
fn cancellation_runs_down_the_tree_and_not_up_or_across() {
    let (root, cancel_root) = Context::background().with_cancel();
    let (sibling, _) = root.with_cancel();
    let (middle, cancel) = root.with_cancel();
    let valued = middle.with_value(1);
    let below = [
        valued.with_cancel().0,
        valued.with_timeout(HOUR).0,
        middle.clone(),
        valued,
    ];
    below.iter().for_each(|ctx| assert_state(ctx, None));

    cancel.cancel();
    cancel.cancel();
    below
        .iter()
        .for_each(|ctx| assert_state(ctx, Some(Canceled)));
    assert_state(&middle, Some(Canceled));
    assert_state(&root, None);
    assert_state(&sibling, None);

    cancel_root.cancel();
    assert_state(&sibling, Some(Canceled));
}

#[test]
fn a_child_of_a_cancelled_parent_is_born_cancelled_with_its_cause() {
    let (parent, cancel) = Context::background().with_cancel();
    cancel.cancel_with_cause("too late");
    for (child, _) in [
        parent.with_cancel(),
        parent.with_timeout(Default::default()),
    ] {
        assert_state(&child, Some(Canceled));
        assert_eq!(cause(&child), "too late");
    }
}

#[test]
fn the_first_cancellation_to_reach_a_context_sets_its_cause() {
    let (parent, cancel_parent) = Context::background().with_cancel();
    let [
        (early, cancel_early),
        (plain, cancel_plain),
        (late, cancel_late),
    ] = [(); 3].map(|()| parent.with_cancel());
    let (below_early, _) = early.with_cancel();
    cancel_early.cancel_with_cause("own");
    cancel_plain.cancel();
    cancel_parent.cancel_with_cause(io::Error::other("inherited"));
    cancel_parent.cancel_with_cause("second");
    cancel_late.cancel_with_cause("after the parent");

    assert_eq!([&early, &below_early].map(cause), ["own"; 2]);
    assert_eq!([&parent, &late].map(cause), ["inherited"; 2]);
    assert!(late.cause().unwrap().is::<io::Error>());
    assert_eq!(plain.cause().unwrap().downcast_ref(), Some(&Canceled));
}

#[test]
fn errors_read_as_in_go_and_convert_to_io_errors() {
    assert_eq!(Canceled.to_string(), "context canceled");
    assert_eq!(DeadlineExceeded.to_string(), "context deadline exceeded");
    assert_eq!(
        io::Error::from(DeadlineExceeded).kind(),
        io::ErrorKind::TimedOut
    );
    assert_eq!(
        io::Error::from(Canceled).downcast::<Error>().unwrap(),
        Canceled
    );
}

#[test]
fn without_cancel_keeps_the_values_and_nothing_else() {
    let (parent, cancel) = Context::background().with_value(7).with_timeout(HOUR);
    let detached = parent.without_cancel();
    let (child, cancel_child) = detached.with_cancel();
    cancel.cancel_with_cause("parent");
    assert_state(&detached, None);
    assert_state(&child, None);
    assert_eq!((child.value(), child.deadline()), (Some(&7), None));
    cancel_child.cancel();
    assert_eq!(cause(&child), "context canceled");
}

#[test]
fn dropping_a_handle_does_not_cancel_but_dropping_its_guard_does() {
    let (ctx, cancel) = Context::background().with_cancel();
    let spare = cancel.clone().on_drop().disarm();
    drop(cancel);
    assert_state(&ctx, None);
    panic_message(|| {
        let _cancel = spare.on_drop();
        panic!("unwinding");
    });
    assert_state(&ctx, Some(Canceled));
}

#[test]
fn a_child_of_a_context_that_nobody_can_cancel_has_its_own_life() {
    let (parent, cancel_parent) = Context::background().with_cancel();
    let early = parent.with_cancel();
    drop(cancel_parent);
    for (child, cancel) in [early, parent.with_cancel()] {
        assert_state(&child, None);
        cancel.cancel();
        assert_state(&child, Some(Canceled));
    }
    assert_state(&parent, None);
}

#[test]
fn a_plain_thread_cancels_goroutines_that_wait_on_done() {
    run(2, || {
        let (ctx, cancel) = Context::background().with_cancel();
        let never = Chan::<()>::new(0);
        scope(|s| {
            s.spawn(|| assert_eq!(ctx.done().recv(), None));
            s.spawn(|| {
                let (child, _) = ctx.with_cancel();
                select! {
                    recv(child.done()) -> _ => assert_eq!(child.err(), Some(Canceled)),
                    recv(never) -> _ => unreachable!(),
                }
            });
            wait_parked(2);
            thread::spawn(move || cancel.cancel());
        });
    });
}

#[test]
fn a_done_receiver_fires_after_its_context_is_gone() {
    simulate(|| {
        let (parent, cancel) = Context::background().with_cancel();
        let by_parent = parent.with_cancel().0.with_cancel().0.done().clone();
        let by_timer = parent.with_timeout(HOUR).0.done().clone();
        drop(parent);
        assert_eq!(by_timer.recv(), None);
        assert_eq!(by_parent.try_recv(), Err(TryRecvError::Empty));
        cancel.cancel();
        assert_eq!(by_parent.recv(), None);
    });
}

#[test]
fn err_and_done_agree_while_another_thread_cancels() {
    watchdog(|| {
        let requests = Chan::<gopark::context::Cancel>::new(1);
        thread::scope(|threads| {
            threads.spawn(|| {
                (&requests)
                    .into_iter()
                    .for_each(|c| c.cancel_with_cause("raced"))
            });
            for round in 0..2_000 {
                let (ctx, cancel) = Context::background().with_cancel();
                let done = ctx.done().clone();
                let is_closed = || done.try_recv() == Err(TryRecvError::Closed);
                requests.send(cancel);
                for spins in 0.. {
                    if [ctx.err().is_some(), is_closed()][round % 2] {
                        break;
                    } else if spins > 1_000 {
                        thread::yield_now();
                    }
                }
                assert!(is_closed() && ctx.err() == Some(Canceled));
                assert_eq!(cause(&ctx), "raced");
            }
            requests.close();
        });
    });
}

#[test]
fn each_of_many_racing_cancels_returns_with_all_its_descendants_cancelled() {
    on_procs(|| {
        for _ in 0..20 {
            let mut chain = vec![Context::background().with_cancel()];
            while chain.len() < 200 {
                chain.push(chain.last().unwrap().0.with_cancel());
            }
            let leaf = &chain.last().unwrap().0;
            scope(|s| {
                for (_, cancel) in chain.iter().step_by(40).chain(&chain[..1]) {
                    s.spawn(move || {
                        cancel.cancel();
                        assert_state(leaf, Some(Canceled));
                    });
                }
            });
        }
    });
}

fn derive_while_the_parent_is_cancelled(children_each: usize) {
    let (parent, cancel) = Context::background().with_value(7).with_cancel();
    let derive = || {
        let keep_some = |id| Some(parent.with_timeout(HOUR).0).filter(|_| id % 2 == 0);
        for child in (0..children_each).filter_map(keep_some).collect::<Vec<_>>() {
            child.done().recv();
            assert_eq!((cause(&child), child.value()), ("parent".into(), Some(&7)));
        }
    };
    scope(|s| {
        (0..4).for_each(|_| drop(s.spawn(derive)));
        yield_now();
        cancel.cancel_with_cause("parent");
    });
}

#[test]
fn no_child_escapes_a_cancellation_that_races_with_its_birth() {
    on_procs(|| (0..20).for_each(|_| derive_while_the_parent_is_cancelled(200)));
    watchdog(|| synctest::explore(100, || derive_while_the_parent_is_cancelled(2)));
}

#[test]
fn a_wait_for_a_goroutine_can_be_given_up_and_resumed() {
    simulate(|| {
        let mut sleeper = go!(|| {
            gopark::time::sleep(2 * HOUR);
            7
        });
        let (ctx, _) = Context::background().with_timeout(HOUR);
        assert_eq!(sleeper.wait_context(&ctx), Err(DeadlineExceeded));
        assert_eq!(sleeper.wait_context(&Context::background()), Ok(()));
        assert_eq!(sleeper.join().unwrap(), 7);
    });
}

#[test]
fn a_child_cancelled_in_answer_to_its_parent_neither_hangs_nor_lacks_a_cause() {
    on_procs(|| {
        for _ in 0..500 {
            let (parent, cancel_parent) = Context::background().with_cancel();
            let (child, cancel_child) = parent.with_cancel();
            scope(|s| {
                s.spawn(|| {
                    // The first cause that can be seen is the final one.
                    while parent.cause().is_none() {
                        yield_now();
                    }
                    assert_eq!(cause(&parent), "shutdown");
                    cancel_child.cancel();
                    assert_state(&child, Some(Canceled));
                });
                cancel_parent.cancel_with_cause("shutdown");
            });
        }
    });
}

#[test]
fn a_cancellation_with_no_cause_is_not_given_one_later_from_above_or_below() {
    for child_first in [false, true] {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (child, cancel_child) = parent.with_cancel();
        let mut order = [cancel_parent, cancel_child];
        order.rotate_left(child_first.into());
        order[0].cancel();
        order[1].cancel_with_cause("too late");
        assert_eq!(cause(&child), "context canceled");
    }
}

#[test]
fn any_layer_cancels_all_below_it_and_the_values_stay() {
    struct Depth(usize);

    simulate(|| {
        for chosen in 0..8 {
            let mut ctx = Context::background();
            let mut layers = Vec::new();
            for depth in 0..8 {
                let valued = ctx.with_value(Depth(depth));
                layers.push(match depth % 3 {
                    0 => valued.with_cancel(),
                    _ => valued.with_timeout_cause(HOUR, "too slow"),
                });
                ctx = layers[depth].0.clone();
            }
            layers[chosen].1.cancel_with_cause("finished early");
            for (depth, (layer, _)) in layers.iter().enumerate() {
                assert_state(layer, (depth >= chosen).then_some(Canceled));
                assert_eq!(layer.value::<Depth>().map(|found| found.0), Some(depth));
            }
            assert_eq!(cause(&ctx), "finished early");
        }
    });
}
