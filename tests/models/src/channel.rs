//! A receive that takes no lock, because the channel looks empty, misses nothing that it must see.

use gopark_runtime::plumbing::model::{check, settle};
use gopark_runtime::{Chan, Select, TryRecvError};

use crate::support::{Plain, bounds, thread};

/// A channel on which a receive has found nothing, so that the next takes the fast path.
fn dry(capacity: usize) -> Chan<()> {
    let chan = Chan::new(capacity);
    assert_eq!(chan.try_recv(), Err(TryRecvError::Empty));
    chan
}

fn is_ready(chan: &Chan<()>) -> bool {
    chan.try_recv() != Err(TryRecvError::Empty)
}

fn is_selected(chan: &Chan<()>) -> bool {
    let mut slot = None;
    let mut select = Select::new();
    select.recv(chan, &mut slot);
    select.try_wait().is_some()
}

#[test]
fn of_two_that_fill_one_channel_and_poll_the_other_one_finds_something() {
    for fill in [|chan: &Chan<()>| chan.send(()), Chan::close] {
        for poll in [is_ready, is_selected] {
            check(bounds(3, 2), move || {
                let pair = (dry(1), dry(1));
                let other = thread(&pair, move |(a, b)| (fill(b), poll(a)).1);
                fill(&pair.0);
                let found = poll(&pair.1);
                assert!(other.join() || found, "both were empty");
            });
        }
    }
}

#[test]
fn a_poll_that_races_a_send_hides_the_value_from_no_later_poll() {
    check(bounds(3, 2), || {
        let shared = (dry(1), Plain::default());
        let sender = thread(&shared, |(chan, data)| (data.bump(), chan.send(())));
        let (chan, data) = &shared;
        let early = is_ready(chan).then(|| data.get());
        sender.join();
        assert_eq!(
            early.or_else(|| is_ready(chan).then(|| data.get())),
            Some(1)
        );
        assert!(!is_ready(chan));
    });
}

#[test]
fn a_poll_finds_a_sender_that_waits() {
    check(bounds(3, 2), || {
        let chan = dry(0);
        let sender = thread(&chan, |chan| chan.send(()));
        let early = is_ready(&chan);
        settle();
        // Taking the lock orders us after the sender, which `settle` does not.
        assert_eq!(chan.len(), 0);
        assert!(early || is_ready(&chan));
        sender.join();
    });
}
