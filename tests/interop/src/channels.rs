//! tokio's tasks on gopark's channels.

use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::{Chan, block_on, go, select, time};
use gopark_testkit::{on_procs, watchdog};
use tokio::time::timeout;

use crate::futures::tokio;

/// The shortest that tokio can time.
const TICK: Duration = Duration::from_millis(1);

/// Pauses around the length of the other side's timeout, and now and then far longer.
fn dawdle(n: u32) {
    time::sleep(TICK * if n % 25 == 1 { 10 } else { n % 3 });
}

#[test]
fn a_receive_under_a_timeout_loses_no_message() {
    on_procs(|| {
        let tokio = tokio();
        let tasks = [0, 1].map(|capacity| {
            let numbers = Chan::new(capacity);
            go!([numbers] move || {
                for n in 0..100 {
                    dawdle(n);
                    numbers.send(n);
                }
                numbers.close();
            });
            tokio.spawn(async move {
                let mut received = Vec::new();
                loop {
                    match timeout(TICK, numbers.recv_async()).await {
                        Ok(None) => return received,
                        result => received.extend(result.ok().flatten()),
                    }
                }
            })
        });
        for task in tasks {
            assert_eq!(block_on(task).unwrap(), Vec::from_iter(0..100));
        }
    });
}

#[test]
fn a_send_that_is_tried_again_after_a_timeout_repeats_no_message() {
    on_procs(|| {
        let tokio = tokio();
        let receivers = [0, 1].map(|capacity| {
            let numbers = Chan::new(capacity);
            let sender = numbers.sender();
            tokio.spawn(async move {
                for n in 0..100 {
                    while timeout(TICK, sender.send_async(n)).await.is_err() {}
                }
                sender.close();
            });
            go!(move || Vec::from_iter(numbers.iter().inspect(|&n| dawdle(n))))
        });
        for receiver in receivers {
            assert_eq!(receiver.join().unwrap(), Vec::from_iter(0..100));
        }
    });
}

#[test]
fn tasks_goroutines_and_selects_on_both_sides_deliver_each_value_once() {
    const EACH: u32 = 300;
    on_procs(|| {
        let tokio = tokio();
        for capacity in [0, 1, 5] {
            let (chan, other) = (Chan::new(capacity), Chan::<u32>::new(0));
            let values = |sender: u32| sender * EACH..(sender + 1) * EACH;
            let send_task = |sender| {
                let (chan, values) = (chan.clone(), values(sender));
                tokio.spawn(async move {
                    for n in values {
                        chan.send_async(n).await;
                    }
                })
            };
            // This kind gives up each wait at its first poll.
            let recv_task = |is_impatient: bool| {
                let chan = chan.clone();
                tokio.spawn(async move {
                    let mut received = Vec::new();
                    loop {
                        let mut future = chan.recv_async();
                        let early = std::future::poll_fn(|cx| {
                            std::task::Poll::Ready(std::pin::Pin::new(&mut future).poll(cx))
                        });
                        let value = match early.await {
                            std::task::Poll::Ready(value) => value,
                            _ if is_impatient => {
                                tokio::task::yield_now().await;
                                continue;
                            }
                            _ => future.await,
                        };
                        let Some(n) = value else { return received };
                        received.push(n);
                    }
                })
            };
            let (send_tasks, recv_tasks) = ([0, 1].map(send_task), [false, true].map(recv_task));
            let senders = [
                go!([chan] move || values(2).for_each(|n| chan.send(n))),
                go!([chan, other] move || for n in values(3) {
                    select! { send(chan, n) => {} recv(other) => unreachable!() }
                }),
            ];
            let receivers = [
                go!([chan] move || Vec::from_iter(chan.iter())),
                go!([chan, other] move || Vec::from_iter(std::iter::from_fn(|| {
                    select! { recv(chan) -> n => n, recv(other) => unreachable!() }
                }))),
            ];
            send_tasks
                .into_iter()
                .for_each(|task| block_on(task).unwrap());
            senders
                .into_iter()
                .for_each(|sender| sender.join().unwrap());
            chan.close();
            let shares = [
                recv_tasks.map(|task| block_on(task).unwrap()),
                receivers.map(|receiver| receiver.join().unwrap()),
            ];
            let mut all = shares.as_flattened().concat();
            all.sort_unstable();
            assert_eq!(all, Vec::from_iter(0..4 * EACH));
            for share in shares.as_flattened() {
                assert!(
                    (0..4).all(|sender| share.iter().filter(|&n| n / EACH == sender).is_sorted())
                );
            }
        }
    });
}

#[test]
fn an_aborted_task_leaves_the_value_to_a_goroutine() {
    on_procs(|| {
        let (tokio, chan) = (tokio(), Chan::new(0));
        let mut future = chan.recv_async();
        assert!(
            block_on(tokio.spawn(async move {
                let timed_out = timeout(TICK, &mut future).await.is_err();
                let task = tokio::spawn(future);
                task.abort();
                timed_out && task.await.unwrap_err().is_cancelled()
            }))
            .unwrap()
        );
        go!([chan] move || chan.send(7));
        assert_eq!(chan.recv(), Some(7));
    });
}

#[test]
fn tasks_await_contexts_timers_and_tickers_with_no_gopark_runtime() {
    watchdog(|| {
        tokio().block_on(async {
            let (ctx, cancel) = Context::background().with_cancel();
            let waiter = tokio::spawn(ctx.done().recv_async());
            let (brief, _cancel) = ctx.with_timeout(TICK);
            assert_eq!(brief.done().recv_async().await, None);
            assert_eq!(brief.err(), Some(Error::DeadlineExceeded));

            let start = time::now();
            assert!(time::after(TICK).recv_async().await.unwrap() >= start + TICK);
            let ticker = time::Ticker::new(TICK);
            for _ in 0..3 {
                ticker.chan().recv_async().await.unwrap();
            }

            assert!(!waiter.is_finished());
            cancel.cancel();
            assert_eq!(waiter.await.unwrap(), None);
        });
    });
}
