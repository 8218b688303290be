use std::sync::Arc;

use gopark::context::{Context, Error};
use gopark::{spawn, yield_now};
use gopark_testkit::{panic_message, run};

use crate::{HOUR, assert_state};

#[derive(Debug, PartialEq)]
struct User(&'static str);

#[derive(Debug, PartialEq)]
struct Tenant(&'static str);

#[test]
fn the_nearest_value_of_a_type_wins_and_ancestors_are_unchanged() {
    let root = Context::background();
    let outer = root.with_value(User("outer")).with_value(Tenant("acme"));
    let inner = outer.with_timeout(HOUR).0.with_value(User("inner"));
    assert_eq!(inner.value(), Some(&User("inner")));
    assert_eq!(inner.value(), Some(&Tenant("acme")));
    assert_eq!(outer.value(), Some(&User("outer")));
    assert_eq!(inner.value::<&str>(), None);
    assert_eq!(root.value::<User>(), None);
    assert!(!format!("{inner:?}").contains("acme"));
}

#[test]
fn a_value_is_dropped_with_the_last_context_that_can_see_it() {
    let value = Arc::new(());
    let (ctx, cancel) = Context::background()
        .with_value(value.clone())
        .with_cancel();
    cancel.cancel();
    assert!(ctx.value::<Arc<()>>().is_some());
    drop(ctx);
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_value_whose_drop_parks_and_panics_does_not_leak_the_others() {
    struct Unruly;

    impl Drop for Unruly {
        fn drop(&mut self) {
            yield_now();
            panic!("in drop");
        }
    }

    run(2, || {
        let value = Arc::new(());
        let ctx = Context::background()
            .with_value(value.clone())
            .with_value(Unruly);
        assert_eq!(panic_message(|| drop(ctx)), "in drop");
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

/// A chain of contexts below `root`, of which every other one carries a value.
fn chain(root: &Context, length: u32) -> Context {
    (0..length / 2).fold(root.clone(), |ctx, depth| {
        ctx.with_value(depth).with_cancel().0
    })
}

#[test]
fn a_chain_of_a_million_is_searched_cancelled_and_dropped_on_a_goroutines_stack() {
    let on_a_small_stack = || {
        let (root, cancel) = Context::background().with_value(User("root")).with_cancel();
        let leaf = chain(&root, 1_000_000);
        assert_eq!(
            (leaf.value(), leaf.value::<Tenant>()),
            (Some(&User("root")), None)
        );
        assert_state(&leaf, None);
        cancel.cancel();
        assert_state(&leaf, Some(Error::Canceled));
    };
    run(1, move || spawn(on_a_small_stack).join().unwrap());
}

#[test]
fn a_long_chain_is_dropped_uncancelled_or_outlives_its_last_cancel_handle() {
    let on_a_small_stack = || {
        let (root, cancel) = Context::background().with_cancel();
        drop(chain(&root, 100_000));
        let leaf = chain(&root, 100_000);
        drop(cancel);
        assert_state(&leaf, None);
    };
    run(1, move || spawn(on_a_small_stack).join().unwrap());
}
