//! `Handle::dump` and `Handle::stats`.

use std::hint::{black_box, spin_loop};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use gopark::{
    Chan, GoroutineInfo, GoroutineState, Handle, WaitReason, go, goroutine, synctest, time,
    yield_now,
};
use gopark_testkit::{in_child, on_procs, run, run_serial, runtime, wait_parked, wait_until};

use crate::AWKWARD_NAME;
use crate::support::ping_pong;

#[inline(never)]
fn await_order(orders: &Chan<()>) {
    black_box(orders.recv());
}

#[inline(never)]
fn by_day(orders: &Chan<()>) {
    await_order(orders);
    black_box("day");
}

#[inline(never)]
fn by_night(orders: &Chan<()>, depth: usize) {
    if depth == 0 {
        await_order(orders)
    } else {
        by_night(orders, depth - 1)
    }
    black_box(depth);
}

fn functions(goroutine: &GoroutineInfo) -> Vec<&str> {
    let frames = goroutine.backtrace.as_ref().expect("it is parked").frames();
    frames
        .iter()
        .filter_map(|frame| frame.function.as_deref()?.rsplit("::").next())
        .collect()
}

#[test]
fn goroutines_are_grouped_by_their_own_backtraces() {
    run(2, || {
        let orders = Chan::new(0);
        let workers = (0..30).map(|index| {
            go!([orders] move || if index < 20 { by_day(&orders) } else { by_night(&orders, 0) })
        });
        let workers: Vec<_> = workers.collect();
        wait_parked(30);
        let dump = Handle::current().dump();
        let mut groups = dump.groups();
        groups.sort_by_key(Vec::len);
        let [main, night, day] = &groups[..] else {
            panic!("{dump}")
        };
        assert_eq!([main.len(), night.len(), day.len()], [1, 10, 20]);
        assert_eq!(
            (main[0].state, &main[0].backtrace),
            (GoroutineState::Running, &None)
        );
        for (group, caller) in [(day, "by_day"), (night, "by_night")] {
            let functions = functions(group[0]);
            assert!(
                functions
                    .windows(2)
                    .any(|calls| calls == ["await_order", caller]),
                "{dump}"
            );
        }
        let text = dump.to_string();
        assert!(
            text.contains("20 goroutines [chan receive]: ") && text.matches("by_day").count() == 1,
            "{text}"
        );
        assert!(
            !text.contains("corosensei") && !text.contains("inspect"),
            "{text}"
        );

        assert_eq!(
            Handle::current().dump_without_backtraces().groups().len(),
            2
        );
        orders.close();
        workers
            .into_iter()
            .for_each(|worker| worker.join().unwrap());
    });
}

#[test]
fn a_deep_backtrace_is_cut_and_the_smallest_stack_can_display_it() {
    run(1, || {
        let orders = Chan::new(0);
        go!([orders] move || by_night(&orders, 500));
        wait_parked(1);
        let small = goroutine::Builder::new().stack_size(64 << 10);
        let text = small
            .spawn(|| Handle::current().dump().to_string())
            .join()
            .unwrap();
        assert!(
            (90..=100).contains(&text.matches("by_night").count()),
            "{text}"
        );
    });
}

#[test]
fn a_dump_tells_how_long_each_goroutine_has_waited() {
    synctest::run(|| {
        let orders = Chan::new(0);
        for _ in 0..2 {
            go!([orders] move || by_day(&orders));
            time::sleep(Duration::from_secs(90));
        }
        let dump = Handle::current().dump();
        let waits: Vec<_> = dump
            .goroutines
            .iter()
            .map(|goroutine| Some(goroutine.waited?.as_secs()))
            .collect();
        assert_eq!(waits, [None, Some(180), Some(90)]);
        assert!(dump.to_string().contains(" for 1m30s to 3m0s\n"), "{dump}");
        orders.close();
    });
}

#[test]
fn a_wait_goes_on_growing_while_the_runtime_is_idle() {
    let runtime = runtime(1);
    runtime.handle().spawn(|| Chan::new(0).send(()));
    let waited = || runtime.handle().dump().goroutines[0].waited;
    wait_until(|| waited() >= Some(Duration::from_millis(50)));
    assert!(waited() <= Some(runtime.handle().stats().uptime));
}

#[test]
fn a_name_cannot_forge_a_line_of_the_dump() {
    run(1, || {
        goroutine::Builder::new()
            .name(AWKWARD_NAME)
            .spawn(|| Chan::new(0).send(()));
        wait_parked(1);
        let dump = Handle::current().dump();
        assert_eq!(dump.goroutines[1].name.as_deref(), Some(AWKWARD_NAME));
        assert_eq!(
            dump.goroutines[1].state,
            GoroutineState::Waiting(WaitReason::ChanSend)
        );
        let text = dump.to_string();
        assert_eq!(
            text.lines()
                .filter(|line| line.starts_with("goroutine "))
                .count(),
            2
        );
        assert!(
            text.contains("日本語") && !text.contains('\u{1b}'),
            "{text}"
        );
    });
}

#[test]
fn dumps_return_during_heavy_spawning_beside_a_spinner_and_harm_nobody() {
    on_procs(|| {
        let stop = Arc::new(AtomicBool::new(false));
        let rounds = Arc::new([const { AtomicUsize::new(0) }; 4]);
        let mut load = vec![go!([stop] move || while !stop.load(Relaxed) { spin_loop() })];
        load.extend((0..4).map(|index| {
            go!([stop, rounds] move || while !stop.load(Relaxed) {
                [(); 8].map(|()| go!(|| ping_pong(2))).into_iter().for_each(|pair| pair.join().unwrap());
                rounds[index].fetch_add(1, Relaxed);
            })
        }));

        let dump_often = |handle: Handle| {
            let (mut dumps, mut backtraces) = (0, 0);
            while dumps < 100 || backtraces < 100 {
                let dump = handle.dump();
                assert!(dump.goroutines.len() >= 6);
                assert!(dump.goroutines.is_sorted_by(|a, b| a.id < b.id));
                backtraces += dump
                    .goroutines
                    .iter()
                    .filter(|goroutine| goroutine.backtrace.is_some())
                    .count();
                dumps += 1;
            }
        };
        let handle = Handle::current();
        let outsider = thread::spawn(move || dump_often(handle));
        dump_often(Handle::current());
        wait_until(|| outsider.is_finished());
        outsider.join().unwrap();

        for count in rounds.iter() {
            let before = count.load(Relaxed);
            wait_until(|| count.load(Relaxed) > before);
        }
        stop.store(true, Relaxed);
        load.into_iter().for_each(|worker| worker.join().unwrap());
    });
}

#[test]
fn the_deadlock_report_is_a_dump() {
    let outcome = in_child(|| {
        runtime(2).run(|| {
            let orders = Chan::new(0);
            for _ in 0..3 {
                go!([orders] move || by_day(&orders));
            }
            by_night(&orders, 0);
        });
    });
    for words in [
        "deadlock!",
        "3 goroutines [chan receive]",
        "ms\n    spawned at",
        "by_day",
        "by_night",
    ] {
        assert!(
            outcome.stderr.replace("s\n", "ms\n").contains(words),
            "no {words:?} in {}",
            outcome.stderr
        );
    }
}

#[test]
fn stats_count_queued_and_finished_work() {
    run_serial(|| {
        (0..5).for_each(|_| drop(go!(|| ())));
        let before = Handle::current().stats();
        assert_eq!(
            (before.goroutines, before.spawned, &before.local_queues[..]),
            (6, 6, &[5][..])
        );
        assert!(
            before
                .to_string()
                .contains(" runqueue=0 [ 5 ] goroutines=6 spawned=6 "),
            "{before}"
        );
        yield_now();
        let after = Handle::current().stats();
        assert_eq!((after.goroutines, after.switches - before.switches), (1, 6));
    });
}
