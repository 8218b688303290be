use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;

use gopark::context::{Context, Error};
use gopark::sync::ErrGroup;
use gopark::{Chan, Runtime, time, yield_now};
use gopark_testkit::{build, on_procs, panic_message, run, wait_until, watchdog};

use crate::{HOUR, assert_state, cause, simulate};

fn fail_after(hours: u32, error: &'static str) -> impl FnOnce() -> Result<(), &'static str> {
    move || {
        time::sleep(hours * HOUR);
        Err(error)
    }
}

#[test]
fn wait_returns_the_first_error_after_all_members_have_ended() {
    simulate(|| {
        let (group, start) = (ErrGroup::new(), time::now());
        assert_eq!(group.wait(), Ok(()));
        group.go(fail_after(3, "later"));
        group.go(fail_after(1, "first"));
        group.go(|| Ok(()));
        assert_eq!(group.wait(), Err("first"));
        assert_eq!(time::now() - start, 3 * HOUR);
        group.go(|| Ok(()));
        assert_eq!(group.wait(), Ok(()));
    });
}

#[test]
fn the_first_error_cancels_the_context_and_is_not_displaced_by_the_cancelled() {
    on_procs(|| {
        for _ in 0..100 {
            let (group, ctx) = ErrGroup::with_context_cause(&Context::background());
            for ctx in vec![ctx.clone(); 4] {
                group.go(move || {
                    ctx.done().recv();
                    Err("cancelled")
                });
            }
            group.go(|| Err("the real fault"));
            assert_eq!(group.wait(), Err("the real fault"));
            assert_eq!(cause(&ctx), "the real fault");
        }
    });
}

#[test]
fn the_cause_names_the_member_when_the_error_cannot_be_shared() {
    simulate(|| {
        let (group, ctx) = ErrGroup::with_context(&Context::background());
        group.go(|| Err(()));
        let site = format!("{}:{}", file!(), line!() - 1);
        ctx.done().recv();
        assert!(cause(&ctx).contains(&site), "{}", cause(&ctx));
    });
}

#[test]
fn a_wait_that_succeeds_cancels_the_groups_context_but_not_its_parent() {
    simulate(|| {
        let (parent, _cancel) = Context::background().with_cancel();
        let (group, ctx) = ErrGroup::<()>::with_context(&parent);
        group.go(|| Ok(()));
        time::sleep(HOUR);
        assert_state(&ctx, None);
        assert_eq!(group.wait(), Ok(()));
        assert_state(&ctx, Some(Error::Canceled));
        assert_state(&parent, None);
    });
}

fn group_whose_member_panics() -> ErrGroup<Error> {
    let (group, ctx) = ErrGroup::with_context(&Context::background());
    group.go(move || {
        ctx.done().recv();
        Err(Error::Canceled)
    });
    group.go(|| panic!("member failed"));
    group
}

#[test]
fn a_panic_cancels_the_siblings_and_is_raised_or_returned_by_wait() {
    on_procs(|| {
        let group = group_whose_member_panics();
        assert_eq!(panic_message(|| _ = group.wait()), "member failed");
        let payload = group_whose_member_panics()
            .wait_catching_panic()
            .unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&"member failed"));
    });
}

#[test]
fn a_panic_in_a_group_that_nobody_waits_for_ends_the_run() {
    let message = panic_message(|| {
        run(2, || {
            drop(group_whose_member_panics());
            time::sleep(HOUR);
        });
    });
    assert_eq!(message, "member failed");
}

#[test]
fn no_more_members_run_than_the_limit_allows() {
    on_procs(|| {
        let (group, running) = (ErrGroup::new(), Arc::new(AtomicUsize::new(0)));
        group.set_limit(3);
        for running in vec![running; 500] {
            group.go(move || {
                let others = running.fetch_add(1, Relaxed);
                yield_now();
                running.fetch_sub(1, Relaxed);
                if others < 3 { Ok(()) } else { Err(others) }
            });
        }
        assert_eq!(group.wait(), Ok(()));
    });
}

#[test]
fn try_go_refuses_at_the_limit_which_changes_only_while_the_group_is_idle() {
    simulate(|| {
        let group = ErrGroup::new();
        group.set_limit(0);
        assert!(!group.try_go(|| unreachable!()));
        group.set_limit(2);
        let started = [(); 3].map(|()| group.try_go(fail_after(1, "slow")));
        assert_eq!(started, [true, true, false]);

        for message in [
            panic_message(|| group.set_limit(5)),
            panic_message(|| group.clear_limit()),
        ] {
            assert!(
                message.starts_with("errgroup: modify limit while 2 goroutines"),
                "{message}"
            );
        }
        assert!(!group.try_go(|| unreachable!()));
        assert_eq!(group.wait(), Err("slow"));
        group.clear_limit();
        assert!((0..10).all(|_| group.try_go(fail_after(1, "free"))));
        assert_eq!(group.wait(), Err("free"));
    });
}

#[test]
fn members_start_members_and_a_plain_thread_waits_for_them_all() {
    fn branch(group: ErrGroup<()>, leaves: Chan<()>, depth: u32) -> Result<(), ()> {
        if depth == 0 {
            leaves.send(());
        } else {
            for (inner, leaves) in vec![(group.clone(), leaves); 2] {
                group.go(move || branch(inner, leaves, depth - 1));
            }
        }
        Ok(())
    }
    watchdog(|| {
        let (runtime, group, leaves) = (gopark_testkit::runtime(2), ErrGroup::new(), Chan::new(64));
        let (theirs, sent) = (group.clone(), leaves.clone());
        runtime.run(move || branch(theirs, sent, 6)).unwrap();
        assert_eq!((group.wait(), leaves.len()), (Ok(()), 64));
    });
}

#[test]
fn go_outside_a_goroutine_panics_and_uses_up_nothing() {
    let group = ErrGroup::<()>::new();
    group.set_limit(1);
    assert!(panic_message(|| group.go(|| Ok(()))).contains("Runtime"));
    run(1, move || {
        assert!(group.try_go(|| Ok(())));
        assert_eq!(group.wait(), Ok(()));
    });
}

#[test]
fn a_panic_ends_the_run_even_if_a_plain_thread_drops_the_group() {
    let message = panic_message(|| {
        run(2, || {
            let group = group_whose_member_panics();
            // Once the member is gone, the thread has the last handle.
            wait_until(|| gopark::num_goroutines() == 1);
            thread::spawn(move || drop(group));
            time::sleep(HOUR);
        });
    });
    assert_eq!(message, "member failed");
}

#[test]
fn a_member_that_its_runtime_never_ran_is_no_success() {
    watchdog(|| {
        let runtime = build(Runtime::builder().procs(1).time_slice(None).max_threads(1));
        let (group, ctx) = ErrGroup::<()>::with_context(&Context::background());
        let (handle, shared) = (runtime.handle().clone(), group.clone());
        let ((started, has_started), (release, released)) = (mpsc::channel(), mpsc::channel());
        handle.spawn(move || {
            shared.go(|| Ok(()));
            started.send(()).unwrap();
            // Keeps the only thread until the runtime is closing.
            released.recv().unwrap()
        });
        has_started.recv().unwrap();
        thread::scope(|threads| {
            threads.spawn(move || drop(runtime));
            wait_until(|| handle.try_spawn(|| ()).is_err());
            release.send(()).unwrap();
        });
        assert!(panic_message(|| group.wait()).contains("never ran"));
        assert!(cause(&ctx).contains("never ran"));
    });
}
