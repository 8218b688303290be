//! A select has one winner: exactly one value changes hands, and the losers keep theirs.

use std::hash::{Hash, Hasher};

use gopark_runtime::plumbing::model::{ModelRuntime, check, settle};
use gopark_runtime::{Chan, Select};

use crate::support::{Tally, bounds, thread, with};

type Pair = [Chan<usize>; 2];

/// In the order of their addresses, which is that of a select's locks, so that a replay takes the
/// same steps.
fn channels(capacity: usize) -> Pair {
    struct Address(u64);
    impl Hasher for Address {
        fn finish(&self) -> u64 {
            self.0
        }
        fn write(&mut self, bytes: &[u8]) {
            self.0 = u64::from_ne_bytes(bytes.try_into().expect("a channel hashes its address"));
        }
    }
    let mut pair = [Chan::new(capacity), Chan::new(capacity)];
    pair.sort_by_key(|chan| {
        let mut address = Address(0);
        chan.hash(&mut address);
        address.finish()
    });
    pair
}

/// Returns the case that won and what it got.
fn receive_from_either([a, b]: &Pair) -> (usize, Option<usize>) {
    let mut slots = [None, None];
    let [from_a, from_b] = &mut slots;
    let mut select = Select::new();
    select.recv(a, from_a);
    select.recv(b, from_b);
    let winner = select.wait();
    assert_eq!(slots[1 - winner], None, "the losing case took a value");
    (winner, slots[winner])
}

#[test]
fn of_two_senders_one_wins_and_the_other_keeps_its_value() {
    check(bounds(2, 2), || {
        let pair = channels(0);
        let senders = [0, 1].map(|case| thread(&pair, move |pair| pair[case].send(case)));
        let (winner, value) = receive_from_either(&pair);
        assert_eq!(value, Some(winner));
        assert_eq!(pair[1 - winner].recv(), Some(1 - winner));
        senders.into_iter().for_each(|sender| sender.join());
    });
}

#[test]
fn a_close_and_a_send_race_for_a_parked_goroutine() {
    check(bounds(2, 1), || {
        let (runtime, pair, chosen) = (ModelRuntime::new(1), channels(1), Tally::default());
        runtime.spawn(with(&(pair.clone(), chosen.clone()), |(pair, chosen)| {
            match receive_from_either(pair) {
                (0, None) => assert_eq!(pair[1].recv(), Some(7)),
                sent => assert_eq!(sent, (1, Some(7))),
            }
            chosen.bump();
        }));
        let closer = thread(&pair, |pair| pair[0].close());
        pair[1].send(7);
        settle();
        closer.join();
        assert_eq!(chosen.get(), 1);
    });
}

#[test]
fn two_selects_that_list_their_channels_in_opposite_orders_agree() {
    check(bounds(3, 2), || {
        let pair = channels(0);
        let sender = thread(&pair, |[a, b]| {
            let (mut to_b, mut to_a) = (Some(1), Some(0));
            let mut select = Select::new();
            select.send(b, &mut to_b);
            select.send(a, &mut to_a);
            let winner = 1 - select.wait();
            assert_eq!([to_a, to_b][1 - winner], Some(1 - winner));
            winner
        });
        let received = receive_from_either(&pair);
        let sent = sender.join();
        assert_eq!(received, (sent, Some(sent)));
    });
}

#[test]
fn default_is_not_chosen_while_some_case_is_always_ready() {
    for full in 0..2 {
        check(bounds(3, 2), move || {
            let pair = channels(1);
            pair[full].send(0);
            let mover = thread(&pair, move |pair| {
                pair[1 - full].send(0);
                let _ = pair[full].try_recv();
            });
            let (mut from_a, mut from_b) = (None, None);
            let mut select = Select::new();
            select.recv(&pair[0], &mut from_a);
            select.recv(&pair[1], &mut from_b);
            assert!(select.try_wait().is_some());
            mover.join();
        });
    }
}
