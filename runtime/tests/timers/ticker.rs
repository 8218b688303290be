//! Tickers.

use std::time::{Duration, Instant};

use gopark_runtime::time::{self, Ticker};
use gopark_runtime::{TryRecvError, scope, select, spawn, synctest, yield_now};
use gopark_testkit::{on_procs, panic_message};

use crate::{HOUR, MICROSECOND, SECOND, on_real_clock, on_virtual_clock};

#[test]
fn ticks_do_not_drift_with_the_work_between_them() {
    on_virtual_clock(|| {
        let start = time::now();
        let ticker = Ticker::new(SECOND);
        for n in 1..=5 {
            assert_eq!(ticker.chan().recv(), Some(start + n * SECOND));
            assert_eq!(time::now(), start + n * SECOND);
            time::sleep(SECOND / 3);
        }
    });
}

#[test]
fn a_slow_reader_gets_the_first_tick_it_missed_and_loses_the_rest() {
    on_virtual_clock(|| {
        let start = time::now();
        let ticker = Ticker::new(SECOND);
        time::sleep(5 * SECOND + SECOND / 2);
        assert_eq!(ticker.chan().recv(), Some(start + SECOND));
        assert_eq!(ticker.chan().try_recv(), Err(TryRecvError::Empty));
        assert_eq!(ticker.chan().recv(), Some(start + 6 * SECOND));
    });
}

#[test]
fn an_unread_ticker_costs_nothing_and_any_kind_of_receive_restarts_it() {
    on_virtual_clock(|| {
        // Ringing for each of these ticks would take hours.
        let nanosecond = Duration::from_nanos(1);
        let ticker = Ticker::new(nanosecond);
        let receives: [&dyn Fn() -> Option<Instant>; 4] = [
            &|| ticker.chan().recv(),
            &|| ticker.chan().try_recv().ok(),
            &|| select! { recv(ticker.chan()) -> tick => tick, default => None },
            &|| ticker.chan().into_iter().next(),
        ];
        for receive in receives.iter().cycle().take(5) {
            let read_at = time::now();
            time::sleep(HOUR);
            assert_eq!(receive(), Some(read_at + nanosecond));
        }
    });
}

#[test]
fn a_select_that_takes_another_arm_leaves_the_tick() {
    on_virtual_clock(|| {
        let ticker = Ticker::new(SECOND);
        for _ in 0..50 {
            let read_at = time::now();
            let other = time::after(SECOND);
            time::sleep(HOUR);
            let tick = select! {
                recv(ticker.chan()) -> tick => tick,
                recv(other) -> _ => ticker.chan().try_recv().ok(),
            };
            assert_eq!(tick, Some(read_at + SECOND));
        }
    });
}

#[test]
fn stop_withdraws_an_unread_tick_and_leaves_the_channel_open() {
    on_virtual_clock(|| {
        let ticker = Ticker::new(SECOND);
        time::sleep(HOUR);
        ticker.stop();
        for _ in 0..2 {
            assert_eq!(ticker.chan().try_recv(), Err(TryRecvError::Empty));
            time::sleep(HOUR);
        }
    });
}

#[test]
fn reset_withdraws_an_unread_tick_and_starts_a_new_rhythm() {
    on_virtual_clock(|| {
        let ticker = Ticker::new(SECOND);
        for stop_first in [false, true] {
            time::sleep(HOUR + SECOND / 2);
            if stop_first {
                ticker.stop();
            }
            let reset_at = time::now();
            ticker.reset(7 * SECOND);
            assert_eq!(ticker.chan().recv(), Some(reset_at + 7 * SECOND));
            assert_eq!(ticker.chan().recv(), Some(reset_at + 14 * SECOND));
        }
    });
}

#[test]
fn parked_receivers_get_one_tick_each() {
    on_virtual_clock(|| {
        let start = time::now();
        let ticker = Ticker::new(SECOND);
        let receivers = [1, 2, 3].map(|n| {
            let ticks = ticker.chan().clone();
            let receiver = spawn(move || ticks.recv());
            synctest::wait();
            (n, receiver)
        });
        for (n, receiver) in receivers {
            assert_eq!(receiver.join().unwrap(), Some(start + n * SECOND));
        }
    });
}

#[test]
fn a_zero_period_is_refused() {
    on_virtual_clock(|| {
        let message = panic_message(|| drop(Ticker::new(Duration::ZERO)));
        assert!(message.contains("non-positive interval for Ticker::new"));

        let start = time::now();
        let ticker = Ticker::new(SECOND);
        let message = panic_message(|| ticker.reset(Duration::ZERO));
        assert!(message.contains("non-positive interval for Ticker::reset"));
        assert_eq!(ticker.chan().recv(), Some(start + SECOND));
    });
}

#[test]
fn real_ticks_are_whole_periods_apart() {
    on_real_clock(|| {
        let period = 200 * MICROSECOND;
        let ticker = Ticker::new(period);
        let mut last = ticker.chan().recv().unwrap();
        for tick in ticker.chan().into_iter().take(20) {
            assert!(last < tick && tick <= Instant::now());
            assert_eq!((tick - last).as_nanos() % period.as_nanos(), 0);
            last = tick;
        }
    });
}

#[test]
fn a_fast_ticker_never_stalls_among_readers_and_resets() {
    on_procs(|| {
        let ticker = Ticker::new(Duration::from_nanos(1));
        scope(|s| {
            for reader in 0..8 {
                let ticker = &ticker;
                s.spawn(move || {
                    for round in 0..200 {
                        let asked_at = Instant::now();
                        if reader == 0 && round % 10 == 0 {
                            ticker.stop();
                            ticker.reset(MICROSECOND);
                            assert!(ticker.chan().recv().unwrap() > asked_at);
                        } else {
                            ticker.chan().recv();
                            yield_now();
                        }
                    }
                });
            }
        });
    });
}
