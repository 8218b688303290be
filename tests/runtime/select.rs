//! `select!` and `Select`.

use gopark::{Chan, Receiver, Select, go, select, yield_now};
use gopark_testkit::{
    on_procs, panic_message, payload_text, run, run_serial, wait_parked, watchdog,
};

use crate::support::{Tally, join_all};

/// More than ten standard deviations either way.
#[track_caller]
fn assert_uniform(counts: &[u32]) {
    let mean = f64::from(counts.iter().sum::<u32>()) / counts.len() as f64;
    assert!(
        counts
            .iter()
            .all(|&count| (f64::from(count) - mean).abs() < 10.0 * mean.sqrt()),
        "{counts:?}"
    );
}

#[test]
fn the_choice_among_ready_arms_is_uniform() {
    let (ready, never) = (Chan::<()>::new(0), Chan::<()>::new(0));
    ready.close();
    let mut counts = [0; 3];
    for _ in 0..30_000 {
        select! {
            recv(ready) => counts[0] += 1,
            recv(never) => unreachable!(),
            recv(never) => unreachable!(),
            recv(ready) => counts[1] += 1,
            recv(ready) => counts[2] += 1,
        }
    }
    assert_uniform(&counts);

    let (mut slots, mut counts) = ([None; 30], [0; 30]);
    for _ in 0..15_000 {
        let mut select = Select::new();
        slots
            .iter_mut()
            .for_each(|slot| _ = select.recv(&ready, slot));
        counts[select.wait()] += 1;
    }
    assert_uniform(&counts);
}

#[test]
fn a_waiting_select_on_one_channel_twice_takes_one_value_through_either_arm() {
    run_serial(|| {
        let numbers = Chan::new(0);
        let mut counts = [0; 2];
        for n in 0..2000 {
            go!(numbers.clone().send(n));
            let (arm, value) = select! {
                recv(numbers) -> value => (0, value),
                recv(numbers) -> value => (1, value),
            };
            assert_eq!(value, Some(n));
            counts[arm] += 1;
        }
        assert_uniform(&counts);
    });
}

#[test]
fn a_select_never_pairs_with_itself() {
    on_procs(|| {
        let channel = Chan::new(0);
        select! {
            send(channel, 0) => panic!("sent to itself"),
            recv(channel) => panic!("received from itself"),
            default => {}
        }
        let talk = |me| {
            go!([channel] move || (0..3000).filter(|_| select! {
                send(channel, me) => true,
                recv(channel) -> from => (assert_eq!(from, Some(1 - me)), false).1,
            }).count())
        };
        assert_eq!(join_all([talk(0), talk(1)]).iter().sum::<usize>(), 3000);
    });
}

#[test]
fn opposite_arm_orders_do_not_deadlock_and_one_arm_takes_effect() {
    const EACH: u64 = 4000;
    on_procs(|| {
        let (a, b, drops) = (Chan::new(0), Chan::new(0), Tally::default());
        let send = |first: &Chan<_>, second: &Chan<_>| {
            go!([first, second, drops] move || for n in 0..EACH {
                select! {
                    send(first, (n, drops.on_drop())) => {}
                    send(second, (n, drops.on_drop())) => {}
                }
            })
        };
        let receive = |first: &Chan<(u64, _)>, second: &Chan<(u64, _)>| {
            go!([first, second] move || (0..EACH).map(|_| select! {
                recv(first) -> value => value.unwrap().0,
                recv(second) -> value => value.unwrap().0,
            }).sum::<u64>())
        };
        let (senders, receivers) = (
            [send(&a, &b), send(&b, &a)],
            [receive(&a, &b), receive(&b, &a)],
        );
        assert_eq!(join_all(receivers).iter().sum::<u64>(), EACH * (EACH - 1));
        join_all(senders);
        assert_eq!(drops.get() as u64, 4 * EACH);
    });
}

#[test]
fn default_is_not_chosen_while_some_arm_is_always_ready() {
    run(2, || {
        for _ in 0..5000 {
            let (a, b) = (Chan::new(1), Chan::new(1));
            a.send(());
            let mover = go!([a, b] move || (b.send(()), a.try_recv()));
            select! { recv(a) => {} recv(b) => {} default => panic!("neither was ready") }
            let _ = mover.join().unwrap();
        }
    });
}

#[test]
fn operands_are_evaluated_once_in_order_and_released_before_the_body() {
    let (log, drops) = (std::cell::RefCell::new(Vec::new()), Tally::default());
    let note = |step, channel| (log.borrow_mut().push(step), channel).1;
    let (full, empty) = (Chan::new(0), Chan::new(0));
    select! {
        recv(note(1, &empty)) => unreachable!(),
        send(note(2, &full), (log.borrow_mut().push(3), drops.on_drop()).1) => unreachable!(),
        default => assert_eq!(drops.get(), 1),
        recv(note(4, &empty)) => unreachable!(),
    }
    assert_eq!(log.into_inner(), [1, 2, 3, 4]);
}

#[test]
fn a_none_operand_is_never_ready_and_a_body_may_set_it() {
    run(2, || {
        let feed = |numbers: [u32; 2]| {
            let channel = Chan::new(0);
            go!([channel] move || (numbers.map(|n| channel.send(n)), channel.close()));
            Some(channel.receiver())
        };
        let (mut left, mut right, mut sum) = (feed([1, 2]), feed([10, 20]), 0);
        while left.is_some() || right.is_some() {
            select! {
                recv(left) -> n => match n { Some(n) => sum += n, None => left = None },
                recv(right) -> n => match n { Some(n) => sum += n, None => right = None },
                send(None::<Chan<u8>>, 0) => unreachable!(),
            }
        }
        assert_eq!(sum, 33);
    });
}

#[test]
fn bodies_may_break_continue_return_and_use_the_question_mark() {
    fn first_odd(numbers: &Receiver<&str>) -> Result<Option<u8>, std::num::ParseIntError> {
        loop {
            select! {
                recv(numbers) -> text => {
                    let Some(text) = text else { break };
                    if text.parse::<u8>()? % 2 == 0 {
                        continue;
                    }
                    return text.parse().map(Some);
                }
            }
        }
        Ok(None)
    }
    let numbers = Chan::new(4);
    ["2", "3", "x", "4"]
        .into_iter()
        .for_each(|text| numbers.send(text));
    numbers.close();
    assert_eq!(first_odd(&numbers.receiver()), Ok(Some(3)));
    assert!(first_odd(&numbers.receiver()).is_err());
    assert_eq!(first_odd(&numbers.receiver()), Ok(None));
}

#[test]
fn a_value_that_was_not_sent_can_be_had_back() {
    let (full, roomy) = (Chan::new(0), Chan::new(1));
    let mut value = Some(String::from("mine"));
    select! { send_from(full, &mut value) => unreachable!(), default => {} }
    let (mut spare, mut select) = (Some(String::from("spare")), Select::new());
    select.send(&full, &mut spare);
    let sent = select.send(&roomy, &mut value);
    assert_eq!(select.try_wait(), Some(sent));
    assert_eq!(
        (&value, spare.as_deref(), roomy.recv().as_deref()),
        (&None, Some("spare"), Some("mine"))
    );
    select! { send_from(roomy, &mut value) => panic!("there was nothing to send"), default => {} }
}

#[test]
fn a_send_arm_on_a_closed_channel_panics_and_leaves_no_waiter_behind() {
    on_procs(|| {
        let (doomed, other, drops) = (Chan::new(0), Chan::<u8>::new(0), Tally::default());
        let waiter = go!([doomed, other, drops] move || select! {
            send(doomed, drops.on_drop()) => {}
            recv(other) => {}
        });
        wait_parked(1);
        doomed.close();
        assert_eq!(
            payload_text(waiter.join().unwrap_err()),
            "send on closed channel"
        );
        assert!(other.try_send(1).is_err());
        let at_once =
            panic_message(|| select! { send(doomed, drops.on_drop()) => {} default => {} });
        assert_eq!(
            (at_once.as_str(), drops.get()),
            ("send on closed channel", 2)
        );
    });
}

#[test]
fn a_select_with_no_channel_waits_for_ever() {
    run_serial(|| {
        go!(|| select! {});
        go!(|| select! { recv(None::<Chan<u8>>) => {} });
        yield_now();
        let dump = gopark::Handle::current().dump();
        let stuck = gopark::GoroutineState::Waiting(gopark::WaitReason::SelectNoCases);
        assert_eq!(
            dump.goroutines
                .iter()
                .filter(|goroutine| goroutine.state == stuck)
                .count(),
            2
        );
    });
}

#[test]
fn plain_threads_select_over_a_list_built_at_run_time() {
    watchdog(|| {
        let channels: Vec<Chan<usize>> = (0..20).map(|_| Chan::new(0)).collect();
        std::thread::scope(|threads| {
            threads.spawn(|| (0..2000).for_each(|n| channels[n % 20].send(n)));
            for n in 0..2000 {
                let (mut slots, mut select) = (vec![None; 20], Select::new());
                channels
                    .iter()
                    .zip(&mut slots)
                    .for_each(|(channel, slot)| _ = select.recv(channel, slot));
                assert_eq!(select.wait(), n % 20);
                assert_eq!(slots.iter().flatten().collect::<Vec<_>>(), [&n]);
            }
        });
    });
}
