//! `recv_async` and `send_async`, polled by hand. `tests/interop` has them on tokio.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use gopark::context::Context;
use gopark::{Chan, TryRecvError, block_on, go, select, synctest, time};
use gopark_testkit::{on_procs, panic_message, run, watchdog};

use crate::support::{Tally, join_all};

const HOUR: Duration = Duration::from_secs(3600);

struct OnWake<F>(F);

impl<F: Fn() + Send + Sync> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

fn poll_with<F: Future + Unpin>(
    future: &mut F,
    on_wake: impl Fn() + Send + Sync + 'static,
) -> Poll<F::Output> {
    let waker = Waker::from(Arc::new(OnWake(on_wake)));
    Pin::new(future).poll(&mut task::Context::from_waker(&waker))
}

fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_with(future, || {})
}

/// The future, once it has joined its queue.
#[track_caller]
fn waiting<F: Future + Unpin>(mut future: F) -> F {
    assert!(poll(&mut future).is_pending());
    future
}

/// Runs `test` under many schedules, for an unbuffered and a buffered channel.
fn explore(test: fn(Chan<u32>)) {
    watchdog(move || {
        (0..2).for_each(|capacity| synctest::explore(30, move || test(Chan::new(capacity))))
    });
}

fn fill(chan: &Chan<u32>) {
    (0..chan.capacity()).for_each(|_| chan.send(0));
}

/// What a channel yields, without what `fill` put there.
fn take(chan: &Chan<u32>, count: usize) -> Vec<u32> {
    chan.iter().skip(chan.capacity()).take(count).collect()
}

#[test]
fn receivers_of_both_kinds_are_served_in_the_order_they_came() {
    explore(|chan| {
        let receivers = [false, true, true, false, true].map(|is_async| {
            let receiver = go!([chan] move || if is_async { block_on(chan.recv_async()) } else { chan.recv() });
            synctest::wait();
            receiver
        });
        (0..5).for_each(|n| chan.send(n));
        assert_eq!(join_all(receivers), [0, 1, 2, 3, 4].map(Some));
    });
}

#[test]
fn senders_of_both_kinds_are_served_in_the_order_they_came() {
    explore(|chan| {
        fill(&chan);
        for (n, is_async) in (1..).zip([true, false, true, true, false]) {
            go!([chan] move || if is_async { block_on(chan.sender().send_async(n)) } else { chan.send(n) });
            synctest::wait();
        }
        assert_eq!(take(&chan, 5), [1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_receive_that_is_dropped_after_its_wake_up_passes_the_value_on_at_once() {
    explore(|chan| {
        let (start, first) = (time::now(), waiting(chan.recv_async()));
        let second = go!([chan] move || block_on(chan.receiver().recv_async()));
        let third = go!([chan] move || chan.recv());
        go!([chan] move || (chan.send(1), chan.send(2)));
        synctest::wait();
        drop(first);
        let mut received = join_all([second, third]);
        received.sort();
        assert_eq!((received, time::now()), (vec![Some(1), Some(2)], start));
    });
}

#[test]
fn a_send_that_is_dropped_after_its_wake_up_has_sent_nothing() {
    explore(|chan| {
        fill(&chan);
        let first = waiting(chan.send_async(1));
        go!([chan] move || chan.send(2));
        let receiver = go!([chan] move || take(&chan, 1));
        synctest::wait();
        drop(first);
        assert_eq!(receiver.join().unwrap(), [2]);
        assert_eq!(chan.try_recv(), Err(TryRecvError::Empty));
    });
}

#[test]
fn forgotten_futures_hold_up_nobody_for_good() {
    fn test(chan: Chan<u32>) {
        std::mem::forget(waiting(chan.recv_async()));
        go!([chan] move || chan.send(1));
        assert_eq!(chan.recv(), Some(1));
        fill(&chan);
        std::mem::forget(waiting(chan.send_async(2)));
        go!([chan] move || chan.send(3));
        assert_eq!(take(&chan, 1), [3]);
    }
    explore(test);
    on_procs(|| test(Chan::new(0)));
}

#[test]
fn a_future_that_was_passed_over_can_still_receive() {
    explore(|chan| {
        let slow = waiting(chan.recv_async());
        go!([chan] move || (chan.send(1), chan.send(2)));
        assert_eq!(chan.recv(), Some(1));
        assert_eq!(block_on(slow), Some(2));
    });
}

#[test]
fn an_unbuffered_send_ends_only_once_a_future_has_the_value() {
    watchdog(|| {
        synctest::run(|| {
            let chan = Chan::new(0);
            let mut future = waiting(chan.recv_async());
            let sender = go!([chan] move || chan.send(7));
            time::sleep(HOUR);
            assert!(!sender.is_finished());
            assert_eq!(poll(&mut future), Poll::Ready(Some(7)));
            sender.join().unwrap();
        });
    });
}

#[test]
fn calls_that_cannot_wait_meet_futures_on_an_unbuffered_channel() {
    let chan = Chan::new(0);
    let receive = waiting(chan.recv_async());
    assert!(chan.try_send(1).is_ok() && chan.try_send(2).is_err());
    drop(receive);
    assert_eq!((chan.len(), chan.try_recv()), (0, Ok(1)));

    let mut send = waiting(chan.send_async(3));
    assert_eq!(chan.try_recv(), Err(TryRecvError::Empty));
    assert!(poll(&mut send).is_ready());
    assert_eq!(select! { recv(chan) -> n => n, default => None }, Some(3));
    assert!(chan.try_send(4).is_err());
}

#[test]
fn a_select_that_sends_and_receives_beside_a_future_does_not_meet_itself() {
    explore(|chan| {
        fill(&chan);
        let future = waiting(chan.send_async(1));
        let selects = [2, 3].map(|n| {
            go!([chan] move || select! { send(chan, n) => None, recv(chan) -> got => got.filter(|&got| got == n) })
        });
        drop(future);
        assert_eq!(join_all(selects), [None, None]);
    });
}

#[test]
fn close_drains_the_buffer_and_then_ends_every_receive() {
    let (chan, wakes) = (Chan::new(1), Tally::default());
    let mut futures = [(); 3].map(|()| chan.recv_async());
    for future in &mut futures {
        let wakes = wakes.clone();
        assert!(poll_with(future, move || _ = wakes.add()).is_pending());
    }
    chan.send(7);
    chan.close();
    assert_eq!(
        futures.each_mut().map(poll),
        [Some(7), None, None].map(Poll::Ready)
    );
    assert_eq!(wakes.get(), 3);
}

#[test]
fn a_send_panics_if_the_channel_closes_and_its_value_is_dropped_once() {
    let (chan, drops) = (Chan::new(0), Tally::default());
    drop(waiting(chan.send_async(drops.on_drop())));
    let mut early = waiting(chan.send_async(drops.on_drop()));
    chan.close();
    assert_eq!(panic_message(|| poll(&mut early)), "send on closed channel");
    assert_eq!(
        panic_message(|| poll(&mut chan.send_async(drops.on_drop()))),
        "send on closed channel"
    );
    drop(early);
    assert_eq!((drops.get(), chan.recv().is_none()), (3, true));
}

#[test]
fn only_the_latest_waker_is_woken_and_it_may_use_the_channel_and_panic() {
    watchdog(|| {
        let (chan, stale, latest) = (Chan::new(1), Tally::default(), Tally::default());
        let (mut future, counts) = (
            chan.recv_async(),
            (stale.clone(), latest.clone(), chan.clone()),
        );
        assert!(poll_with(&mut future, move || _ = counts.0.add()).is_pending());
        let on_wake = move || {
            (0..counts.2.len()).for_each(|_| _ = counts.1.add());
            std::panic::resume_unwind(Box::new(()));
        };
        assert!(poll_with(&mut future, on_wake).is_pending());
        chan.send(7);
        assert_eq!(
            (stale.get(), latest.get(), poll(&mut future)),
            (0, 1, Poll::Ready(Some(7)))
        );
    });
}

/// Whoever calls `close` may be using a thread-local, since that never parks.
#[test]
fn a_waker_that_parks_does_not_give_its_caller_s_thread_away() {
    run(1, || {
        let (chan, threads) = (Chan::<()>::new(0), Chan::new(1));
        let (mut future, report) = (chan.recv_async(), threads.clone());
        let on_wake = move || report.send(go!(|| thread::current().id()).join().unwrap());
        assert!(poll_with(&mut future, on_wake).is_pending());
        let ours = go!(move || (thread::current().id(), chan.close()).0);
        assert_ne!(threads.recv(), ours.join().ok());
    });
}

#[test]
fn others_can_be_preempted_while_a_waker_is_parked_in_a_cancellation() {
    explore(|chan| {
        let (ctx, cancel) = Context::background().with_cancel();
        let result = Chan::new(1);
        let (mut future, report) = (ctx.done().recv_async(), result.clone());
        let on_wake = move || {
            let spinner = go!([chan] move || {
                go!([chan] move || chan.close());
                // Several of the longest time slices.
                (0..500_000).any(|_| chan.try_recv() == Err(TryRecvError::Closed))
            });
            report.send(spinner.join().unwrap());
        };
        assert!(poll_with(&mut future, on_wake).is_pending());
        cancel.cancel();
        assert_eq!(result.recv(), Some(true));
    });
}

#[test]
fn contexts_timers_and_tickers_are_awaited_on_the_virtual_clock() {
    explore(|_| {
        let start = time::now();
        let (ctx, _cancel) = Context::background().with_timeout(HOUR);
        assert_eq!(block_on(ctx.done().recv_async()), None);
        assert_eq!(
            block_on(time::after(HOUR).recv_async()),
            Some(start + 2 * HOUR)
        );
        let ticker = time::Ticker::new(HOUR);
        for hours in 3..6 {
            assert_eq!(
                block_on(ticker.chan().recv_async()),
                Some(start + hours * HOUR)
            );
        }
    });
}

#[test]
fn a_tick_that_a_future_has_not_taken_is_withdrawn_by_reset() {
    explore(|_| {
        let (start, timer) = (time::now(), time::Timer::new(HOUR));
        let future = waiting(timer.chan().recv_async());
        time::sleep(2 * HOUR);
        assert!(timer.reset(HOUR));
        assert_eq!(block_on(future), Some(start + 3 * HOUR));
    });
}

/// Each party picks at random among all the ways to send or to receive, and drops futures midway.
#[test]
fn every_mix_of_operations_delivers_each_value_once() {
    fn finish_or_drop<F: Future + Unpin>(
        mut future: F,
        rng: &mut fastrand::Rng,
    ) -> Option<F::Output> {
        for _ in 0..rng.u32(..3) {
            if let Poll::Ready(output) = poll(&mut future) {
                return Some(output);
            }
            gopark::yield_now();
        }
        rng.bool().then(|| block_on(future))
    }
    fn test(capacity: usize, seed: u64) {
        let (chan, other) = (Chan::new(capacity), Chan::<()>::new(0));
        let senders = [0, 1, 2].map(|party| go!([chan, other] move || {
            let mut rng = fastrand::Rng::with_seed(8 * seed + party);
            for n in 10 * party..10 * party + 10 {
                while !match rng.u32(..5) {
                    0 => (chan.send(n), true).1,
                    1 => chan.try_send(n).is_ok(),
                    2 => select! { send(chan, n) => true, recv(other) => false, send(other, ()) => false },
                    _ => finish_or_drop(chan.send_async(n), &mut rng).is_some(),
                } {}
            }
        }));
        let receivers = [3, 4, 5].map(|party| go!([chan, other] move || {
            let (mut rng, mut received) = (fastrand::Rng::with_seed(8 * seed + party), Vec::new());
            loop {
                let result = match rng.u32(..5) {
                    0 => Some(chan.recv()),
                    1 => chan.try_recv().ok().map(Some),
                    2 => select! { recv(chan) -> n => Some(n), recv(other) => None },
                    _ => finish_or_drop(chan.recv_async(), &mut rng),
                };
                match result {
                    Some(None) => return received,
                    result => received.extend(result.flatten()),
                }
            }
        }));
        join_all(senders);
        chan.close();
        let mut received = join_all(receivers).concat();
        received.sort_unstable();
        assert_eq!(received, Vec::from_iter(0..30));
    }
    for seed in 0..6 {
        let capacity = seed as usize % 3;
        on_procs(move || test(capacity, seed));
        watchdog(move || {
            synctest::explore(20, move || {
                let start = time::now();
                test(capacity, seed);
                assert_eq!(time::now(), start, "a wake-up was left to a timer");
            });
        });
    }
}
