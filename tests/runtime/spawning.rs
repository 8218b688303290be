//! `go!`, `spawn`, handles and `defer!`.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use gopark::{Chan, Handle, capture, defer, go, goroutine, num_goroutines, num_procs, spawn};
use gopark_testkit::{on_procs, panic_message, run, run_serial, runtime, wait_parked, watchdog};

use crate::support::{Tally, assert_mentions, join_all};

#[test]
fn run_returns_the_value_and_may_be_called_again() {
    watchdog(|| {
        let runtime = runtime(2);
        let survivor = runtime.run(|| {
            let requests = Chan::new(0);
            (requests.clone(), go!(move || requests.recv()))
        });
        let echoed = runtime.run(move || {
            survivor.0.send("still here");
            survivor.1.join().unwrap()
        });
        assert_eq!(echoed, Some("still here"));
    });
}

#[test]
fn the_list_form_clones_for_the_closure() {
    run(2, || {
        let (numbers, name) = (Chan::new(1), String::from("kept"));
        let borrowed = &numbers;
        let length = go!([borrowed, name] move || {
            name.push('!');
            borrowed.send(1);
            name.len()
        });
        assert_eq!(
            (length.join().unwrap(), numbers.recv(), name.as_str()),
            (5, Some(1), "kept")
        );
    });
}

#[test]
#[forbid(clippy::redundant_closure)]
fn a_closure_may_be_written_in_any_way_under_a_forbidden_lint() {
    fn one() -> u8 {
        1
    }
    run(2, || {
        let handles = [
            go!(|| one()),
            go!(|| one() + 1,),
            go!(|| -> u8 { 3 },),
            go!(|| { 1 } + 3),
        ];
        assert_eq!(handles.map(|handle| handle.join().unwrap()), [1, 2, 3, 4]);
    });
}

#[test]
fn a_capture_may_be_named_or_mutable() {
    struct Server {
        out: Chan<String>,
    }
    impl Server {
        fn start(self: &Arc<Self>, buf: String) -> String {
            let mark = '!';
            go!([mark, out = self.out, mut buf, this = self, mut n = 1_usize + 1,] move || {
                n += Arc::strong_count(&this);
                buf.push(mark);
                out.send(format!("{buf}{n}"));
            });
            buf
        }
    }
    run(2, || {
        let (server, buf) = (Arc::new(Server { out: Chan::new(0) }), String::from("go"));
        let buf = server.start(buf);
        assert_eq!(
            (server.out.recv().unwrap(), buf),
            ("go!4".into(), "go".into())
        );
        assert_eq!(go!([text = "four"] text.len()).join().unwrap(), 4);
    });
}

#[test]
fn captures_are_evaluated_in_order_before_any_is_bound_and_hold_no_temporary() {
    let (a, b, lock) = (1, 2, gopark::sync::Mutex::new(0..));
    let closure = capture!([a = b, b = a, c = lock.lock().next(), d = lock.try_lock().unwrap().next()]
        move || (a, b, c, d));
    assert!(lock.try_lock().is_some());
    assert_eq!(closure(), (2, 1, Some(0), Some(1)));
}

#[test]
fn groups_and_timers_take_a_capture_list() {
    run(2, || {
        let (group, sent) = (Arc::new(gopark::sync::WaitGroup::new()), Chan::new(0));
        let errors = gopark::sync::ErrGroup::new();
        group.go(capture!([sent] move || sent.send(1)));
        errors.go(capture!([out = sent] move || "2".parse().map(|n| out.send(n))));
        gopark::time::after_func(Default::default(), capture!([sent] move || sent.send(4)));
        assert_eq!(sent.iter().take(3).sum::<u8>(), 7);
        group.wait();
        errors.wait().unwrap();
    });
}

#[test]
fn brackets_that_begin_an_expression_are_no_capture_list() {
    struct Total;
    impl std::ops::Add<Total> for [u8; 2] {
        type Output = Box<dyn FnOnce() -> u8 + Send>;
        fn add(self, _: Total) -> Self::Output {
            Box::new(move || self.iter().sum())
        }
    }
    run(2, || {
        let assigned;
        assert_eq!(go!([assigned = 1].len()).join().unwrap(), assigned);
        assert_eq!(go!([u8::max, u8::min][1](3, 4)).join().unwrap(), 3);
        assert_eq!(go!([1, 2] + Total).join().unwrap(), 3);
        assert_eq!(go!([] || 5).join().unwrap(), 5);
    });
}

#[test]
fn a_list_may_come_before_any_form_or_from_another_macro() {
    macro_rules! forward {
        ($name:ident, $closure:expr) => {
            go!([$name] $closure)
        };
    }
    run(2, || {
        let (a, r#mut) = (String::from("a"), String::from("bc"));
        let lengths = [
            go!([a][r#mut] move || a.len() + r#mut.len()),
            go!([a,] String::into_bytes(a).len()),
            go!([a](move || a.len())),
            go!([a] { move || a.len() }),
            go!([a] || -> usize { a.into_bytes().len() }),
            go!([a]::std::convert::identity(a.len())),
            go!([a]<usize as From<bool>>::from(a.is_empty())),
            forward!(a, move || a.len()),
        ];
        let lengths = lengths.map(|length| length.join().unwrap());
        assert_eq!(lengths, [3, 1, 1, 1, 1, 1, 0, 1]);
        assert_eq!(a + &r#mut, "abc");
    });
}

#[test]
fn the_call_form_evaluates_in_the_caller_and_calls_in_the_goroutine() {
    fn pair(first: (u8, goroutine::Id), second: u8) -> ((u8, goroutine::Id), u8, goroutine::Id) {
        (first, second, goroutine::id())
    }
    run_serial(|| {
        let mut counter = 0..;
        let call = go!(pair(
            (counter.next().unwrap(), goroutine::id()),
            counter.next().unwrap(),
        ));
        assert_eq!(counter.next(), Some(2));
        let child = call.id();
        assert_eq!(call.join().unwrap(), ((0, goroutine::id()), 1, child));
    });
}

#[test]
fn the_call_form_takes_paths_methods_and_closures() {
    static WORDS: [&str; 2] = ["a", "b"];
    run(2, || {
        let numbers = Chan::new(1);
        go!(numbers.clone().send(3));
        assert_eq!(numbers.recv(), Some(3));
        assert_eq!(go!(std::cmp::max::<u8>(1, 2)).join().unwrap(), 2);
        assert_eq!(go!("7".parse::<u8>()).join().unwrap(), Ok(7));
        assert_eq!(go!(WORDS.join("+")).join().unwrap(), "a+b");
        assert_eq!(go!(format!("{}", 4)).join().unwrap(), "4");
        let (double, five) = (|n: u8| 2 * n, || 5);
        assert_eq!(go!(double(4)).join().unwrap(), 8);
        assert_eq!(go!(five).join().unwrap(), 5);
        assert_eq!(go!(|| -> u8 { 6 }).join().unwrap(), 6);
    });
}

#[test]
fn the_call_form_infers_a_constant_receivers_type_from_the_call() {
    run(2, || {
        assert_eq!(go!(None.unwrap_or(5)).join().unwrap(), 5);
        use std::ops::Bound::Unbounded;
        assert!(go!(Unbounded.eq(&Unbounded::<u8>)).join().unwrap());
        assert_eq!(go!(Option::None.or(Some(6))).join().unwrap(), Some(6));
    });
}

#[test]
fn the_call_form_is_at_ease_with_the_callers_lints_and_names() {
    #[expect(non_upper_case_globals)]
    static name: &str = "four";
    #[forbid(dead_code, non_camel_case_types)]
    fn length(text: String) -> usize {
        go!(text.len()).join().unwrap()
    }
    assert_eq!(run(2, || go!(length(name.into())).join().unwrap()), 4);
}

#[test]
fn an_argument_that_awaits_leaves_the_future_send() {
    struct OnlySync(std::marker::PhantomData<std::sync::MutexGuard<'static, ()>>);
    impl OnlySync {
        fn echo(&self, number: u8) -> u8 {
            number
        }
    }
    static RECEIVER: OnlySync = OnlySync(std::marker::PhantomData);
    let future = async { go!(RECEIVER.echo(async { 7 }.await)).join().unwrap() };
    assert_eq!(run(2, || gopark::block_on(future)), 7);
}

#[test]
fn large_and_overaligned_closures_and_results_arrive_whole() {
    #[derive(Debug, PartialEq)]
    #[repr(align(256))]
    struct Aligned(u8);
    run(2, || {
        let bytes: [u8; 5000] = std::array::from_fn(|index| index as u8);
        assert_eq!(go!(move || bytes).join().unwrap(), bytes);
        let aligned = Aligned(9);
        assert_eq!(go!(move || aligned).join().unwrap(), Aligned(9));
    });
}

#[test]
fn a_result_is_dropped_once_whichever_end_lets_go_first() {
    on_procs(|| {
        let drops = Tally::default();
        for round in 0..20_000 {
            let result = drops.on_drop();
            let handle = go!(move || result);
            (0..round % 3).for_each(|_| gopark::yield_now());
            drop(handle);
        }
        gopark_testkit::wait_until(|| num_goroutines() == 1 && drops.get() >= 20_000);
        assert_eq!(drops.get(), 20_000);
    });
}

#[test]
fn goroutines_are_counted_with_the_caller() {
    on_procs(|| {
        assert_eq!(num_goroutines(), 1);
        let gate = Chan::<()>::new(0);
        let waiters: Vec<_> = (0..100).map(|_| go!([gate] move || gate.recv())).collect();
        assert_eq!(num_goroutines(), 101);
        gate.close();
        join_all(waiters);
        assert_eq!(num_goroutines(), 1);
    });
    assert_eq!(run(3, num_procs), 3);
}

#[test]
fn ids_differ_within_and_between_runtimes() {
    let ids = || {
        run(2, || {
            join_all((0..1000).map(|_| go!(|| go!(goroutine::id).join().unwrap())))
        })
    };
    let all: HashSet<_> = ids().into_iter().chain(ids()).collect();
    assert_eq!(all.len(), 2000);
    assert_eq!(goroutine::try_id(), None);
}

#[test]
fn plain_threads_spawn_and_join_through_a_handle() {
    watchdog(|| {
        let runtime = runtime(2);
        let sum_on = |handle: Handle| {
            join_all((0..1000_u64).map(|n| handle.spawn(move || n)))
                .iter()
                .sum::<u64>()
        };
        let threads = [runtime.handle(), runtime.handle()]
            .map(|handle| std::thread::spawn(move || sum_on(handle)));
        assert_eq!(threads.map(|thread| thread.join().unwrap()), [499_500; 2]);
    });
}

#[test]
fn a_handle_outlives_its_runtime() {
    let finished = run(1, || {
        let handle = go!(|| String::from("kept"));
        gopark_testkit::wait_until(|| handle.is_finished());
        handle
    });
    assert_eq!(finished.join().unwrap(), "kept");
}

#[test]
fn a_goroutine_spawns_on_another_runtime_and_joins_there() {
    watchdog(|| {
        let (first, second) = (runtime(1), runtime(3));
        let other = second.handle();
        assert_eq!(first.run(move || other.spawn(num_procs).join().unwrap()), 3);
    });
}

#[test]
fn a_join_is_woken_when_the_goroutine_ends() {
    on_procs(|| {
        let gate = Chan::new(0);
        let inner = go!([gate] move || gate.recv());
        let outer = go!(move || inner.join().unwrap());
        wait_parked(2);
        assert!(!outer.is_finished());
        gate.send(1);
        assert_eq!(outer.join().unwrap(), Some(1));
    });
}

#[test]
fn calls_that_need_a_runtime_say_how_to_get_one() {
    let remedy = [
        "outside a goroutine",
        "Runtime::new()",
        "runtime.run",
        "handle().spawn",
    ];
    assert_mentions(&panic_message(|| go!(|| ())), &remedy);
    assert_mentions(&panic_message(|| spawn(|| ())), &remedy);
    assert_mentions(&panic_message(Handle::current), &remedy);
    assert_mentions(&panic_message(|| gopark::scope(|_| ())), &remedy);
    assert_mentions(&panic_message(num_goroutines), &remedy);
}

#[test]
fn run_inside_a_goroutine_is_refused() {
    let message = watchdog(|| {
        let runtime = Arc::new(runtime(1));
        let again = Arc::clone(&runtime);
        runtime.run(move || panic_message(|| again.run(|| ())))
    });
    assert_mentions(&message, &["inside a goroutine", "spawn"]);
}

#[test]
fn deferred_statements_run_in_reverse_also_on_unwind() {
    let log = Mutex::new(Vec::new());
    panic_message(|| {
        defer!(
            log.lock()
                .unwrap_or_else(|poisoned| poisoned.into_inner())
                .push(1)
        );
        defer! {
            let entry = 2;
            log.lock().unwrap().push(entry);
        }
        panic!("leaving");
    });
    assert_eq!(
        log.into_inner()
            .unwrap_or_else(|poisoned| poisoned.into_inner()),
        [2, 1]
    );
}

#[test]
fn a_goroutine_is_known_by_its_function() {
    struct Server<T>(T);
    impl<T> Server<T> {
        fn serve(&self, _: u8) {}
    }
    fn work() {}
    static SERVER: Server<u8> = Server(0);
    run_serial(|| {
        let (server, pointer) = (std::sync::Arc::new(Server((1, "a"))), work as fn());
        let group = gopark::sync::WaitGroup::new();
        go!(work);
        go!(work());
        go!(|| work());
        go!(server.clone().serve(1));
        go!(server.serve(1));
        go!(SERVER.serve(1));
        go!(pointer());
        go!(pointer);
        gopark::spawn(Box::new(work) as Box<dyn FnOnce() + Send>);
        std::sync::Arc::new(group).go(work);
        gopark::sync::ErrGroup::<std::io::Error>::new().go(|| Ok(()));
        go!([n = 1] move || SERVER.serve(n));
        go!([n = 1] SERVER.serve(n));
        go!(drop(Server(0_u8)));

        let here = "runtime::spawning::a_goroutine_is_known_by_its_function::";
        let dump = gopark::Handle::current().dump();
        let names = dump
            .goroutines
            .iter()
            .skip(1)
            .map(|one| match &one.function {
                Some(function) => function.strip_prefix(here).unwrap_or(function),
                None => "",
            });
        let (closure, method) = ("{{closure}}::{{closure}}", "Server<(i32, &str)>::serve");
        let expected = [
            "work", "work", closure, method, "serve", "serve", closure, "", "", "work", closure,
            closure, "serve",
        ];
        let mut names: Vec<_> = names.collect();
        assert!(names.pop().unwrap().starts_with("core::mem::drop<"));
        assert_eq!(names, expected);
    });
}
