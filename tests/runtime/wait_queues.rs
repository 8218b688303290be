//! How plain operations, `try_*` calls and selects meet in a channel's queues.

use gopark::{Chan, go, scope, select, synctest};
use gopark_testkit::{on_procs, run_serial, wait_parked, watchdog};

type Operation<T> = fn(&Chan<u32>) -> T;

const SENDS: [Operation<()>; 3] = [
    |chan| chan.send(7),
    |chan| select! { send(chan, 7) => {} },
    |chan| select! { send(Chan::new(0), 0) => unreachable!(), send(chan, 7) => {} },
];

const RECEIVES: [Operation<Option<u32>>; 3] = [
    |chan| chan.recv(),
    |chan| select! { recv(chan) -> value => value },
    |chan| select! { recv(Chan::<()>::new(0)) => unreachable!(), recv(chan) -> value => value },
];

#[test]
fn every_form_of_send_finds_every_form_of_waiting_receiver() {
    let polls: [Operation<()>; 2] = [
        |chan| chan.try_send(7).unwrap(),
        |chan| select! { send(chan, 7) => {}, default => panic!("a receiver waits") },
    ];
    run_serial(move || {
        for send in SENDS.into_iter().chain(polls) {
            for receive in RECEIVES {
                let chan = Chan::new(0);
                let receiver = go!([chan] move || receive(&chan));
                wait_parked(1);
                send(&chan);
                assert_eq!(receiver.join().unwrap(), Some(7));
            }
        }
    });
}

#[test]
fn every_form_of_receive_finds_every_form_of_waiting_sender() {
    let polls: [Operation<Option<u32>>; 2] = [
        |chan| chan.try_recv().ok(),
        |chan| select! { recv(chan) -> value => value, default => None },
    ];
    run_serial(move || {
        for receive in RECEIVES.into_iter().chain(polls) {
            for send in SENDS {
                let chan = Chan::new(0);
                let sender = go!([chan] move || send(&chan));
                wait_parked(1);
                assert_eq!(receive(&chan), Some(7));
                sender.join().unwrap();
            }
        }
    });
}

#[test]
fn a_select_that_leaves_any_place_in_a_queue_keeps_the_others_in_order() {
    run_serial(|| {
        for place in 0..3 {
            let (shared, exit) = (Chan::new(0), Chan::<()>::new(0));
            let mut waiters = Vec::new();
            for index in 0..3 {
                waiters.push(go!([shared, exit] move || {
                    if index != place {
                        return shared.recv();
                    }
                    select! {
                        recv(shared) -> value => value,
                        recv(shared) -> value => value,
                        recv(exit) => None,
                    }
                }));
                wait_parked(index + 1);
            }
            exit.close();
            assert_eq!(waiters.remove(place).join().unwrap(), None);

            waiters.push(go!([shared] move || shared.recv()));
            wait_parked(3);
            for (value, waiter) in waiters.into_iter().enumerate() {
                shared.send(value);
                assert_eq!(waiter.join().unwrap(), Some(value));
            }
        }
    });
}

#[test]
fn either_of_two_send_arms_on_one_channel_wins_whether_or_not_the_select_waits() {
    const ROUNDS: u32 = 400;
    for capacity in [0, ROUNDS as usize] {
        let ones: u32 = run_serial(move || {
            let bits = Chan::new(capacity);
            go!([bits] move || {
                for _ in 0..ROUNDS {
                    select! { send(bits, 0) => {}, send(bits, 1) => {} }
                }
            });
            let receive = |_| {
                // With no buffer, this lets the select park first in every round.
                gopark::yield_now();
                bits.recv().unwrap()
            };
            (0..ROUNDS).map(receive).sum()
        });
        // Ten standard deviations either way.
        assert!(
            (100..=300).contains(&ones),
            "{ones} with room for {capacity}"
        );
    }
}

#[test]
fn default_is_not_chosen_when_one_arm_closes_just_before_another_is_emptied() {
    on_procs(|| {
        for _ in 0..2_000 {
            let (filled, closing) = (Chan::new(1), Chan::<()>::new(0));
            filled.send(());
            let poller = go!([filled, closing] move || select! {
                recv(filled) => true,
                recv(closing) => true,
                default => false,
            });
            closing.close();
            let _ = filled.try_recv();
            assert!(poller.join().unwrap());
        }
    });
}

#[test]
fn selects_and_plain_operations_on_the_same_channels_deliver_each_value_once() {
    const EACH: usize = 1_000;
    on_procs(|| {
        let chans = &[0, 0, 3].map(Chan::<usize>::new);
        let mut received = scope(|s| {
            let plain = chans
                .each_ref()
                .map(|chan| s.spawn(move || chan.iter().collect()));
            let selecting = s.spawn(|| {
                let (mut open, mut values) = (chans.each_ref().map(Some), Vec::new());
                while open.iter().any(Option::is_some) {
                    let (index, value) = select! {
                        recv(open[0]) -> value => (0, value),
                        recv(open[1]) -> value => (1, value),
                        recv(open[2]) -> value => (2, value),
                    };
                    open[index] = open[index].filter(|_| value.is_some());
                    values.extend(value);
                }
                values
            });
            scope(|senders| {
                for (index, chan) in chans.iter().enumerate() {
                    senders.spawn(move || (0..EACH).for_each(|n| chan.send(index * EACH + n)));
                }
                for n in 3 * EACH..6 * EACH {
                    select! {
                        send(chans[0], n) => {},
                        send(chans[1], n) => {},
                        send(chans[2], n) => {},
                    }
                }
            });
            chans.iter().for_each(Chan::close);
            let receivers = plain.into_iter().chain([selecting]);
            let values = receivers.flat_map(|receiver| receiver.join().unwrap());
            values.collect::<Vec<usize>>()
        });
        received.sort_unstable();
        assert!(received.into_iter().eq(0..6 * EACH));
    });
}

#[test]
fn a_select_with_only_a_default_or_nil_sends_does_not_wait() {
    watchdog(|| {
        synctest::run(|| {
            let nil: Option<Chan<u32>> = None;
            assert_eq!(select! { default => 1 }, 1);
            assert_eq!(select! { send(nil, 0) => 1, default => 2 }, 2);
        });
    });
}

#[test]
fn values_of_no_size_are_counted_and_bounded_like_any_other() {
    let tokens = Chan::new(2);
    let sent = [(); 3].map(|token| tokens.try_send(token).is_ok());
    assert_eq!(sent, [true, true, false]);
    assert_eq!((tokens.len(), tokens.capacity()), (2, 2));
    tokens.close();
    assert_eq!(tokens.iter().count(), 2);
}
