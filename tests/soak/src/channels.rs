//! Whatever is sent is received once, or dropped once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use gopark::{Chan, Select, TryRecvError, TrySendError, select, time};

use crate::actors::{Actor, Crew, Ledger, Parcel, dawdle, micros, pick};

static CLOSE_RACES: AtomicUsize = AtomicUsize::new(0);

/// Whether a panic with this message is part of a scenario.
pub fn expects_panic(message: &str) -> bool {
    message == "send on closed channel" && CLOSE_RACES.load(SeqCst) > 0
}

fn any_chan<T>(rng: &mut Rng) -> Chan<T> {
    Chan::new(pick(rng, &[0, 0, 1, 3, 64]))
}

pub fn pipeline(rng: &mut Rng) -> usize {
    let (senders, receivers, each) = (rng.usize(1..6), rng.usize(1..6), rng.usize(1..200));
    let state = Arc::new((any_chan::<Parcel>(rng), Ledger::default()));
    let sent = Crew::start(rng, senders, &state, move |(chan, ledger), rng| {
        let mut total = 0;
        for _ in 0..each {
            let parcel = ledger.issue(rng);
            total += parcel.amount;
            if rng.bool() {
                chan.send(parcel);
            } else if let Err(TrySendError::Full(parcel)) = chan.try_send(parcel) {
                chan.send(parcel);
            }
            dawdle(rng);
        }
        total
    });
    let received = Crew::start(rng, receivers, &state, |(chan, _), rng| {
        let mut total = 0;
        loop {
            let parcel = match chan.try_recv() {
                Err(TryRecvError::Empty) => chan.recv(),
                tried => tried.ok(),
            };
            let Some(parcel) = parcel else { return total };
            total += parcel.amount;
            dawdle(rng);
        }
    });
    let sent = sent.sum();
    state.0.close();
    assert_eq!(received.sum(), sent);
    assert_eq!(state.1.outstanding(), 0);
    2 * senders * each
}

/// With one message in flight, a lost wake-up is a hang.
pub fn ping_pong(rng: &mut Rng) -> usize {
    let (there, back, trips) = (any_chan(rng), any_chan(rng), rng.usize(1..400));
    let (requests, replies) = (there.receiver(), back.sender());
    let echo = Actor::start(rng, move |rng| {
        for number in requests {
            dawdle(rng);
            replies.send(number);
        }
    });
    let caller = Actor::start(rng, move |rng| {
        for number in 0..trips {
            there.send(number);
            dawdle(rng);
            assert_eq!(back.recv(), Some(number));
        }
        there.close();
    });
    caller.join();
    echo.join();
    4 * trips
}

/// Selects meet selects, in different orders and with timeouts that race the partner.
pub fn select_mesh(rng: &mut Rng) -> usize {
    let (senders, receivers, each) = (rng.usize(1..5), rng.usize(1..5), rng.usize(1..100));
    let chans: [Chan<Parcel>; 3] = std::array::from_fn(|_| any_chan(rng));
    let state = Arc::new((chans, Ledger::default()));
    let sent = Crew::start(rng, senders, &state, move |(chans, ledger), rng| {
        let mut total = 0;
        for _ in 0..each {
            let (first, second) = (ledger.issue(rng), ledger.issue(rng));
            let amounts = (first.amount, second.amount);
            let timeout = rng.bool().then(|| time::after(micros(rng, 100)));
            total += select! {
                send(chans[rng.usize(..3)], first) => amounts.0,
                send(chans[rng.usize(..3)], second) => amounts.1,
                recv(timeout) => 0,
            };
            dawdle(rng);
        }
        total
    });
    let received = Crew::start(rng, receivers, &state, |(chans, _), rng| {
        let (mut open, mut total) = (Vec::from_iter(chans), 0);
        while !open.is_empty() {
            rng.shuffle(&mut open);
            let mut slots = [None, None, None];
            let mut select = Select::new();
            for (chan, slot) in open.iter().zip(&mut slots) {
                select.recv(chan, slot);
            }
            let chosen = select.wait();
            match slots[chosen].take() {
                Some(parcel) => total += parcel.amount,
                None => _ = open.swap_remove(chosen),
            }
            assert!(slots.iter().all(Option::is_none), "two arms took place");
            dawdle(rng);
        }
        total
    });
    let sent = sent.sum();
    state.0.iter().for_each(Chan::close);
    assert_eq!(received.sum(), sent);
    assert_eq!(state.1.outstanding(), 0);
    2 * senders * each
}

/// A send that meets a close either delivers or panics.
pub fn close_race(rng: &mut Rng) -> usize {
    CLOSE_RACES.fetch_add(1, SeqCst);
    let (senders, before_close) = (rng.usize(1..8), rng.usize(..100));
    let state = Arc::new((any_chan::<Parcel>(rng), Ledger::default()));
    let sent = Crew::start(rng, senders, &state, |(chan, ledger), rng| {
        let mut total = 0;
        loop {
            let parcel = ledger.issue(rng);
            let amount = parcel.amount;
            if catch_unwind(AssertUnwindSafe(|| chan.send(parcel))).is_err() {
                return total;
            }
            total += amount;
            dawdle(rng);
        }
    });
    let (chan, ledger) = &*state;
    let mut amounts = chan.iter().map(|parcel| parcel.amount);
    let early: u64 = amounts.by_ref().take(before_close).sum();
    chan.close();
    assert_eq!(early + amounts.sum::<u64>(), sent.sum());
    assert_eq!(ledger.outstanding(), 0);
    CLOSE_RACES.fetch_sub(1, SeqCst);
    2 * before_close + senders
}
