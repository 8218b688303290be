//! Channels.

use std::collections::VecDeque;

use gopark::{Chan, JoinHandle, TryRecvError, TrySendError, go, yield_now};
use gopark_testkit::{
    on_procs, panic_message, payload_text, run, run_serial, runtime, wait_parked, watchdog,
};

use crate::support::{Tally, assert_mentions, join_all};

#[test]
fn a_closed_channel_is_drained_and_then_gives_none() {
    let numbers = Chan::new(3);
    numbers.send(1);
    numbers.sender().send(2);
    numbers.sender().close();
    assert_eq!((numbers.len(), numbers.capacity()), (2, 3));
    assert_eq!(numbers.receiver().into_iter().collect::<Vec<_>>(), [1, 2]);
    assert_eq!(
        (numbers.recv(), numbers.try_recv()),
        (None, Err(TryRecvError::Closed))
    );
}

#[test]
fn misuse_panics_in_gos_words() {
    let (closed, drops) = (Chan::new(1), Tally::default());
    closed.close();
    assert_eq!(
        panic_message(|| closed.send(drops.on_drop())),
        "send on closed channel"
    );
    assert_eq!(
        panic_message(|| closed.try_send(drops.on_drop())),
        "send on closed channel"
    );
    assert_eq!(panic_message(|| closed.close()), "close of closed channel");
    assert_eq!((drops.get(), closed.len()), (2, 0));
}

#[test]
fn a_capacity_that_cannot_be_allocated_is_named() {
    for capacity in [usize::MAX, 1 << 57] {
        let message = panic_message(|| Chan::<u64>::new(capacity));
        assert_mentions(
            &message,
            &["capacity", &capacity.to_string(), "choose a smaller"],
        );
    }
    let signals = Chan::new(usize::MAX);
    signals.send(());
    assert_eq!(signals.len(), 1);
}

#[test]
fn close_wakes_every_receiver_and_panics_every_sender() {
    on_procs(|| {
        let (empty, full, drops) = (Chan::<u8>::new(0), Chan::new(1), Tally::default());
        full.send(drops.on_drop());
        let receivers: Vec<_> = (0..5).map(|_| go!(empty.clone().recv())).collect();
        let senders: Vec<_> = (0..5)
            .map(|_| go!(full.clone().send(drops.on_drop())))
            .collect();
        wait_parked(10);
        empty.close();
        full.close();
        assert_eq!(join_all(receivers), [None; 5]);
        for sender in senders {
            assert_eq!(
                payload_text(sender.join().unwrap_err()),
                "send on closed channel"
            );
        }
        assert_eq!(drops.get(), 5);
        drop(full);
        assert_eq!(drops.get(), 6);
    });
}

#[test]
fn a_value_goes_straight_to_a_waiting_receiver() {
    run_serial(|| {
        let numbers = Chan::new(1);
        let receiver = go!(numbers.clone().recv());
        yield_now();
        numbers.send(1);
        assert_eq!(
            (numbers.len(), numbers.try_recv()),
            (0, Err(TryRecvError::Empty))
        );
        assert_eq!(receiver.join().unwrap(), Some(1));
    });
}

/// A channel as the language specification describes it. Operations are numbered, and a send's
/// value is its number.
#[derive(Default)]
struct Model {
    /// Buffered values, then those of waiting senders.
    values: VecDeque<u32>,
    receivers: VecDeque<u32>,
    received: Vec<(u32, u32)>,
}

impl Model {
    fn pair_up(&mut self) {
        while !self.values.is_empty() && !self.receivers.is_empty() {
            self.received
                .extend(self.receivers.pop_front().zip(self.values.pop_front()));
        }
    }
}

#[test]
fn random_operations_match_a_model() {
    fn check(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let capacity = rng.usize(0..4);
        let (channel, mut model) = (Chan::new(capacity), Model::default());
        let (mut senders, mut receivers) =
            (Vec::new(), Vec::<(u32, JoinHandle<Option<u32>>)>::new());
        for number in 0..100 {
            match rng.u8(0..4) {
                0 => {
                    senders.push((number, go!(channel.clone().send(number))));
                    model.values.push_back(number);
                }
                1 => {
                    receivers.push((number, go!(channel.clone().recv())));
                    model.receivers.push_back(number);
                }
                2 if model.receivers.is_empty() && model.values.len() >= capacity => {
                    assert_eq!(channel.try_send(number), Err(TrySendError::Full(number)));
                }
                2 => {
                    assert_eq!(channel.try_send(number), Ok(()));
                    model.values.push_back(number);
                }
                _ => assert_eq!(
                    channel.try_recv(),
                    model.values.pop_front().ok_or(TryRecvError::Empty)
                ),
            }
            yield_now();
            yield_now();
            model.pair_up();
            assert_eq!(channel.len(), model.values.len().min(capacity));
            let waiting = senders.iter().filter(|(_, sender)| !sender.is_finished());
            assert!(
                waiting
                    .map(|(number, _)| number)
                    .eq(model.values.iter().skip(capacity))
            );
        }
        for expected in model.values {
            assert_eq!(channel.recv(), Some(expected));
        }
        channel.close();
        let results = receivers
            .into_iter()
            .filter_map(|(number, receiver)| Some((number, receiver.join().unwrap()?)));
        assert_eq!(results.collect::<Vec<_>>(), model.received, "seed {seed}");
    }
    run_serial(|| (0..300).for_each(check));
}

#[test]
fn under_contention_each_value_arrives_once_and_in_its_senders_order() {
    const EACH: usize = 3000;
    on_procs(|| {
        for capacity in [0, 1, 7, 128] {
            let (channel, drops) = (Chan::new(capacity), Tally::default());
            let send = |sender| go!([channel, drops] move || (0..EACH).for_each(|n| channel.send((sender, n, drops.on_drop()))));
            let receive = |_| go!([channel] move || channel.iter().map(|(sender, n, _)| (sender, n)).collect::<Vec<_>>());
            let receivers: Vec<_> = (0..4).map(receive).collect();
            join_all((0..4).map(send));
            channel.close();
            let mut all = Vec::new();
            for seen in join_all(receivers) {
                assert!(
                    (0..4)
                        .all(|sender| seen.iter().filter(|(from, _)| *from == sender).is_sorted())
                );
                all.extend(seen);
            }
            all.sort_unstable();
            assert!(
                all.into_iter()
                    .eq((0..4).flat_map(|sender| (0..EACH).map(move |n| (sender, n))))
            );
            assert_eq!(drops.get(), 4 * EACH);
        }
    });
}

#[test]
fn a_send_that_races_a_close_is_either_received_or_panics() {
    run(2, || {
        for round in 0..300 {
            let (channel, drops) = (Chan::new(round % 2), Tally::default());
            let sender = go!(channel.clone().send(drops.on_drop()));
            let receiver = go!(channel.clone().recv());
            (0..round % 3).for_each(|_| yield_now());
            channel.close();
            let sent = sender.join().is_ok();
            assert_eq!(receiver.join().unwrap().is_some(), sent);
            assert_eq!(drops.get(), 1);
        }
    });
}

#[test]
fn a_channel_joins_plain_threads_and_two_runtimes() {
    watchdog(|| {
        let runtimes = [runtime(1), runtime(2)];
        let links: [Chan<u32>; 4] = std::array::from_fn(|_| Chan::new(0));
        let relay = |at: usize| {
            let (from, to) = (links[at].receiver(), links[at + 1].sender());
            move || from.into_iter().for_each(|n| to.send(n + 1))
        };
        let goroutines = [
            runtimes[0].handle().spawn(relay(0)),
            runtimes[1].handle().spawn(relay(1)),
        ];
        let thread = std::thread::spawn(relay(2));
        for n in 0..1000 {
            links[0].send(n);
            assert_eq!(links[3].recv(), Some(n + 3));
        }
        links.iter().for_each(Chan::close);
        join_all(goroutines);
        thread.join().unwrap();
    });
}

#[test]
fn a_channel_of_capacity_one_is_a_lock() {
    on_procs(|| {
        let (lock, inside, left) = (Chan::new(1), Tally::default(), Tally::default());
        join_all((0..8).map(|_| {
            go!([lock, inside, left] move || for _ in 0..500 {
                lock.send(());
                assert_eq!(inside.add(), left.get() + 1);
                yield_now();
                left.add();
                lock.recv();
            })
        }));
    });
}

#[test]
fn try_recv_never_finds_a_filled_or_closed_channel_empty() {
    run(2, || {
        for _ in 0..5000 {
            let channel = Chan::new(1);
            assert_eq!(channel.try_recv(), Err(TryRecvError::Empty));
            channel.send(1);
            let closer = go!(channel.clone().close());
            assert_eq!(channel.try_recv(), Ok(1));
            closer.join().unwrap();
            assert_eq!(channel.try_recv(), Err(TryRecvError::Closed));
        }
    });
}

#[test]
fn searching_and_folding_take_no_more_values_than_they_need() {
    let numbers = Chan::new(12);
    (1..=12).for_each(|n| numbers.send(n));
    numbers.close();
    let mut iter = numbers.iter();
    assert_eq!(iter.position(|n| n == 3), Some(2));
    assert_eq!(iter.find(|n| n % 5 == 0), Some(5));
    assert_eq!(iter.find_map(|n| (n > 6).then(|| -n)), Some(-7));
    assert!(iter.any(|n| n == 8) && !iter.all(|n| n < 10));
    assert_eq!(numbers.clone().into_iter().sum::<i32>(), 11 + 12);
    assert!(iter.all(|_| false) && !iter.any(|_| true));
}
