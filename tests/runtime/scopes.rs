//! Goroutines that borrow.

use std::time::Duration;

use gopark::{Chan, goroutine, scope, time};
use gopark_testkit::{on_procs, panic_message, payload_text, run};

use crate::support::{Flag, Tally, assert_mentions};

const MOMENT: Duration = Duration::from_millis(5);

#[test]
fn members_borrow_spawn_more_and_return_borrows() {
    on_procs(|| {
        let (mut left, mut right, text) = (0, 0, String::from("borrowed"));
        let length = scope(|s| {
            s.spawn(|| {
                left += 1;
                s.spawn(|| (time::sleep(MOMENT), right += 2));
            });
            let named = goroutine::Builder::new()
                .name("member")
                .spawn_scoped(s, goroutine::name);
            assert_eq!(named.join().unwrap().as_deref(), Some("member"));
            s.spawn(|| text.as_str()).join().unwrap().len()
        });
        assert_eq!((left, right, length), (1, 2, 8));
    });
}

#[test]
fn the_scope_outlasts_a_forgotten_handle() {
    on_procs(|| {
        let mut done = false;
        scope(|s| std::mem::forget(s.spawn(|| (time::sleep(MOMENT), done = true))));
        assert!(done);
    });
}

#[test]
fn the_scope_outlasts_the_parents_panic() {
    on_procs(|| {
        let done = Flag::default();
        let message = panic_message(|| {
            scope(|s| {
                s.spawn(|| (time::sleep(MOMENT), done.raise()));
                std::panic::resume_unwind(Box::new("parent"));
            })
        });
        assert_eq!((message.as_str(), done.is_raised()), ("parent", true));
    });
}

#[test]
fn the_scope_outlasts_the_slow_drop_of_an_unjoined_result() {
    struct Slow<'a>(&'a mut bool);
    impl Drop for Slow<'_> {
        fn drop(&mut self) {
            time::sleep(MOMENT);
            *self.0 = true;
        }
    }
    on_procs(|| {
        let mut dropped = false;
        let slow = Slow(&mut dropped);
        scope(|s| drop(s.spawn(move || slow)));
        assert!(dropped);
    });
}

#[test]
fn an_unjoined_panic_fails_the_scope_and_a_joined_one_does_not() {
    run(2, || {
        let finished = Flag::default();
        let message = panic_message(|| {
            scope(|s| {
                s.spawn(|| panic!("member"));
                s.spawn(|| (time::sleep(MOMENT), finished.raise()));
            })
        });
        assert_mentions(
            &message,
            &["a scoped goroutine panicked", file!(), "member"],
        );
        assert!(finished.is_raised());
        assert_eq!(
            scope(|s| payload_text(s.spawn(|| panic!("joined")).join().unwrap_err())),
            "joined"
        );
    });
}

#[test]
fn a_plain_thread_spawns_into_a_scope() {
    run(2, || {
        let (ran, unbuffered) = (Tally::default(), Chan::new(0));
        scope(|s| {
            std::thread::scope(|threads| {
                drop(threads.spawn(|| drop(s.spawn(|| unbuffered.send(ran.add())))))
            });
            assert_eq!(unbuffered.recv(), Some(1));
        });
    });
}

#[test]
fn scopes_end_in_a_tight_loop_while_their_last_member_is_still_leaving() {
    on_procs(|| {
        for round in 0..10_000 {
            let mut sums = Box::new([0; 2]);
            scope(|s| {
                sums.iter_mut()
                    .for_each(|sum| drop(s.spawn(move || *sum = round)))
            });
            assert_eq!(*sums, [round; 2]);
        }
    });
}
