use std::sync::Arc;
use std::thread;

use gopark::context::{AfterFunc, Context};
use gopark::{Chan, scope, synctest, time};
use gopark_testkit::{on_procs, run, wait_until, watchdog};

use crate::{HOUR, simulate};

/// The channel is unbuffered, so a function that ran inside `cancel` would deadlock it.
fn report(ctx: &Context) -> (AfterFunc, Chan<()>) {
    let ran = Chan::new(0);
    let sender = ran.sender();
    (ctx.after_func(move || sender.send(())), ran)
}

#[test]
fn the_function_runs_once_in_its_own_goroutine_after_the_cancellation() {
    simulate(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let (early, early_ran) = report(&ctx);
        synctest::wait();
        assert!(early_ran.try_recv().is_err());
        cancel.cancel();
        cancel.cancel();
        for (call, ran) in [(early, early_ran), report(&ctx)] {
            assert!(!call.stop());
            assert_eq!(ran.recv(), Some(()));
            synctest::wait();
            assert!(ran.try_recv().is_err());
        }
    });
}

#[test]
fn stop_prevents_only_its_own_function_and_succeeds_once() {
    simulate(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let (stopped, stopped_ran) = report(&ctx);
        assert!(stopped.stop());
        let (_, other_ran) = report(&ctx);
        assert!(!stopped.stop());
        cancel.cancel();
        other_ran.recv();
        synctest::wait();
        assert!(stopped_ran.try_recv().is_err());
        assert!(report(&Context::background()).0.stop());
    });
}

#[test]
fn the_function_runs_with_no_handle_left_to_it_or_its_context() {
    simulate(|| {
        let (parent, cancel) = Context::background().with_cancel();
        let by_parent = report(&parent.with_cancel().0.with_cancel().0).1;
        let by_timer = report(&Context::background().with_timeout(HOUR).0.with_cancel().0).1;
        drop(parent);
        let start = time::now();
        by_timer.recv();
        assert_eq!(time::now() - start, HOUR);
        cancel.cancel();
        by_parent.recv();
    });
}

#[test]
fn the_function_is_dropped_once_nothing_can_cancel_its_context() {
    for parent_goes_first in [false, true] {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let (middle, cancel_middle) = parent.with_cancel();
        let captured = Arc::new(middle.with_cancel().0);
        let copy = Arc::clone(&captured);
        captured.after_func(move || unreachable!("{copy:?} was never cancelled"));

        let mut handles = vec![cancel_parent.clone(), cancel_parent, cancel_middle];
        if parent_goes_first {
            handles.reverse();
        }
        while let Some(_last) = handles.pop() {
            assert_eq!(Arc::strong_count(&captured), 2);
        }
        assert_eq!(Arc::strong_count(&captured), 1);
    }
}

#[test]
fn a_goroutines_function_runs_on_its_runtime_when_a_plain_thread_cancels() {
    run(3, || {
        let (ctx, cancel) = Context::background().with_cancel();
        let procs = Chan::new(0);
        let sender = procs.sender();
        ctx.after_func(move || sender.send(gopark::num_procs()));
        thread::spawn(move || cancel.cancel());
        assert_eq!(procs.recv(), Some(3));
    });
}

#[test]
fn a_plain_threads_function_runs_with_no_runtime() {
    watchdog(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let ran = report(&ctx).1;
        cancel.cancel();
        assert_eq!(ran.recv(), Some(()));
    });
}

fn race_stop_with_cancel() {
    let (ctx, cancel) = Context::background().with_cancel();
    let (call, ran) = report(&ctx);
    scope(|s| {
        s.spawn(|| cancel.cancel());
        let stopped = s.spawn(|| call.stop());
        if stopped.join().unwrap() {
            // A function that ran all the same would panic on its send.
            ran.close();
        } else {
            assert_eq!(ran.recv(), Some(()));
        }
    });
}

#[test]
fn exactly_one_of_a_racing_stop_and_cancel_wins() {
    on_procs(|| (0..500).for_each(|_| race_stop_with_cancel()));
    watchdog(|| synctest::explore(100, race_stop_with_cancel));
}

#[test]
fn a_function_that_panics_as_it_is_discarded_does_not_cut_the_cancellation_short() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }

    let (parent, cancel) = Context::background().with_cancel();
    let (child, _cancel) = parent.with_cancel();
    let (ctx, bomb) = (parent.clone(), Bomb);
    run(1, move || drop(ctx.after_func(move || drop(bomb))));
    cancel.cancel();
    assert!(child.err().is_some());
}

#[test]
fn functions_whose_runtime_is_gone_hold_up_nobody_as_they_are_dropped() {
    struct Reports(Chan<()>);

    impl Drop for Reports {
        fn drop(&mut self) {
            self.0.send(());
        }
    }

    watchdog(|| {
        let ((ctx, cancel), drops) = (Context::background().with_cancel(), Chan::new(0));
        let owned = [(); 3].map(|()| Reports(drops.clone()));
        run(1, move || {
            for owned in owned {
                ctx.after_func(move || unreachable!("{:?}", { owned }.0));
            }
        });
        let canceller = thread::spawn(move || cancel.cancel());
        wait_until(|| canceller.is_finished());
        assert_eq!([(); 3].map(|()| drops.recv()), [Some(()); 3]);
    });
}
