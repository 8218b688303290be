//! A channel's future may be dropped at any moment: no value and no wake-up is lost with it.
//!
//! Plain threads get no timer here, so nothing rescues a turn that was not passed on.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use gopark_runtime::plumbing::model::check;
use gopark_runtime::{Chan, block_on};

use crate::support::{Plain, bounds, thread};

fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_dropped_receive_passes_its_turn_on() {
    for capacity in 0..2 {
        for recv in [Chan::recv, |chan: &Chan<u32>| block_on(chan.recv_async())] {
            check(bounds(2, 1), move || {
                let chan = Chan::new(capacity);
                let mut first = chan.recv_async();
                assert!(poll(&mut first).is_pending());
                let (second, sender) = (thread(&chan, recv), thread(&chan, |chan| chan.send(7)));
                drop(first);
                assert_eq!(second.join(), Some(7));
                sender.join();
            });
        }
    }
}

#[test]
fn a_dropped_send_has_sent_nothing_and_passes_its_turn_on() {
    for capacity in 0..2 {
        check(bounds(2, 1), move || {
            let chan = Chan::new(capacity);
            (0..capacity).for_each(|_| chan.send(0));
            let mut first = chan.send_async(1);
            assert!(poll(&mut first).is_pending());
            let second = thread(&chan, |chan| chan.send(2));
            let receiver = thread(&chan, move |chan| chan.iter().nth(capacity));
            drop(first);
            assert_eq!(receiver.join(), Some(2));
            second.join();
        });
    }
}

#[test]
fn two_futures_meet_and_the_receiver_sees_what_the_sender_wrote() {
    for capacity in 0..2 {
        check(bounds(3, 2), move || {
            let shared = (Chan::new(capacity), Plain::default());
            let sender = thread(&shared, |(chan, data)| {
                data.bump();
                block_on(chan.send_async(7));
                chan.close();
            });
            let (chan, data) = &shared;
            assert_eq!((block_on(chan.recv_async()), data.get()), (Some(7), 1));
            assert_eq!(block_on(chan.recv_async()), None);
            sender.join();
        });
    }
}

#[test]
fn a_poll_that_races_a_blocking_receive_gets_the_first_value() {
    for capacity in 0..2 {
        check(bounds(2, 1), move || {
            let chan = Chan::new(capacity);
            let mut first = chan.recv_async();
            assert!(poll(&mut first).is_pending());
            let second = thread(&chan, Chan::recv);
            let sender = thread(&chan, |chan| (chan.send(1), chan.send(2)));
            assert_eq!((block_on(first), second.join()), (Some(1), Some(2)));
            sender.join();
        });
    }
}
