//! A bubble's goroutines share one thread, and safe code must not be able to exploit that.
#![forbid(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use gopark::{Chan, go, scope, synctest, time, yield_now};
use gopark_testkit::{isolated, panic_message, watchdog};

scoped_tls::scoped_thread_local!(static NAME: String);

#[track_caller]
fn is_caught(test: fn()) {
    let message = watchdog(move || panic_message(|| synctest::run(test)));
    assert!(
        message.contains("lent a value through a thread-local"),
        "{message}"
    );
}

#[test]
fn scopes_that_end_out_of_order_fail_the_test() {
    is_caught(|| {
        let lend = || NAME.set(&"on the stack".to_owned(), yield_now);
        scope(|s| drop((s.spawn(lend), s.spawn(lend))));
    });
    is_caught(|| {
        let lend = || NAME.set(&Box::new("on the heap".to_owned()), yield_now);
        scope(|s| drop((s.spawn(lend), s.spawn(lend))));
    });
    is_caught(|| {
        let name = "the parent's".to_owned();
        let lend = || NAME.set(&name, yield_now);
        let other = "another".to_owned();
        scope(|s| drop((s.spawn(|| NAME.set(&other, yield_now)), s.spawn(lend))));
    });
}

#[test]
fn a_reader_that_would_outlive_the_value_fails_the_test() {
    is_caught(|| {
        let reader = go!(|| NAME.with(|name| {
            let text = name.as_str();
            time::sleep(Duration::from_secs(1));
            unreachable!("it read {text} after that was freed");
        }));
        NAME.set(&"short-lived".to_owned(), yield_now);
        reader.join().unwrap();
    });
}

#[test]
fn a_reader_is_not_run_again_as_the_failed_bubble_ends() {
    static HAS_READ: AtomicBool = AtomicBool::new(false);
    is_caught(|| {
        go!(|| NAME.with(|_| {
            (0..5).for_each(|_| yield_now());
            HAS_READ.store(true, SeqCst);
        }));
        NAME.set(&"short-lived".to_owned(), yield_now);
    });
    assert!(!HAS_READ.load(SeqCst));
}

#[test]
fn a_scope_may_outlive_the_goroutines_that_read_it() {
    watchdog(|| {
        synctest::explore(50, || {
            NAME.set(&"shared".to_owned(), || {
                let read = || NAME.with(|name| (yield_now(), assert_eq!(name, "shared")));
                scope(|s| drop((s.spawn(read), s.spawn(read))));
                synctest::wait();
            });
        });
    });
}

/// Unoptimised, these leave addresses of the stack in the padding of thread-locals.
#[test]
fn ordinary_uses_of_thread_locals_are_no_loans() {
    thread_local! {
        static LAZY: RefCell<Option<(String, u64)>> = RefCell::default();
        static CURRENT: Cell<Option<u64>> = const { Cell::new(None) };
        static CONTEXT: RefCell<Option<Arc<u32>>> = const { RefCell::new(None) };
    }
    fn work() {
        log::info!("a line");
        let _span = tracing::info_span!("span").entered();
        tracing::info!("an event");
        LAZY.take();
        CURRENT.set(None);
        let context = CONTEXT.with_borrow(Option::clone);
        yield_now();
        CURRENT.set(Some(0));
        LAZY.set(Some((String::new(), rand::random::<u64>() % 2)));
        let lock = parking_lot::Mutex::new(context);
        drop((lock.lock(), lock.try_lock_for(Duration::from_micros(10))));
    }
    isolated(|| {
        let sink = env_logger::Target::Pipe(Box::new(std::io::sink()));
        env_logger::Builder::new()
            .parse_filters("info")
            .target(sink)
            .init();
        let subscriber = tracing_subscriber::fmt()
            .with_writer(std::io::sink)
            .finish();
        tracing::subscriber::set_global_default(subscriber).unwrap();
        synctest::explore(200, || {
            let done = Chan::new(0);
            CONTEXT.set(Some(Arc::new(1)));
            for _ in 0..3 {
                go!([done] move || (work(), work(), done.send(())));
            }
            work();
            CONTEXT.set(None);
            assert_eq!(done.iter().take(3).count(), 3);
        });
    });
}
