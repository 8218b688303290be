//! Timers that deliver on a channel.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use gopark_runtime::time::{self, Ticker, Timer};
use gopark_runtime::{Chan, TryRecvError, scope, select, spawn, synctest, yield_now};
use gopark_testkit::{on_procs, run_serial, wait_parked};

use crate::{HOUR, MICROSECOND, MILLISECOND, SECOND, on_real_clock, on_virtual_clock};

#[test]
fn timers_are_send_and_sync() {
    fn pin<T: Send + Sync>() {}
    pin::<Timer>();
    pin::<Ticker>();
}

#[test]
fn nothing_comes_early() {
    on_real_clock(|| {
        for delay in [Duration::ZERO, 50 * MICROSECOND, 2 * MILLISECOND] {
            for _ in 0..10 {
                let start = Instant::now();
                time::sleep(delay);
                assert!(start.elapsed() >= delay);

                let start = Instant::now();
                let tick = time::after(delay).recv().unwrap();
                assert!(start + delay <= tick && tick <= Instant::now());
            }
        }
    });
}

#[test]
fn the_longest_delay_neither_overflows_nor_holds_up_others() {
    on_real_clock(|| {
        let (timer, ticker) = (Timer::new(Duration::MAX), Ticker::new(Duration::MAX));
        let call = time::after_func(Duration::MAX, || unreachable!("the end of time"));
        select! {
            recv(timer.chan()) -> _ => panic!("the timer fired"),
            recv(ticker.chan()) -> _ => panic!("the ticker ticked"),
            recv(time::after(2 * MILLISECOND)) -> _ => {}
        }
        assert!(call.stop());
        assert!(timer.reset(MICROSECOND));
        timer.chan().recv();
    });
}

#[test]
fn the_longest_sleep_does_not_end() {
    on_procs(|| {
        let woke = Chan::new(1);
        let sleeper = woke.clone();
        spawn(move || {
            time::sleep(Duration::MAX);
            sleeper.send(());
        });
        wait_parked(1);
        time::sleep(2 * MILLISECOND);
        assert_eq!(woke.try_recv(), Err(TryRecvError::Empty));
    });
}

#[test]
fn a_tick_is_the_instant_it_fell_due_however_late_it_is_read() {
    on_virtual_clock(|| {
        let start = time::now();
        let ticks = time::after(SECOND);
        time::sleep(HOUR);
        assert_eq!(ticks.recv(), Some(start + SECOND));
        time::sleep(HOUR);
        assert_eq!(ticks.try_recv(), Err(TryRecvError::Empty));
    });
}

#[test]
fn the_channel_looks_unbuffered() {
    on_virtual_clock(|| {
        let timer = Timer::new(SECOND);
        time::sleep(HOUR);
        assert_eq!((timer.chan().len(), timer.chan().capacity()), (0, 0));
        assert!(timer.chan().try_recv().is_ok());
    });
}

#[test]
fn an_unread_tick_is_withdrawn_by_stop() {
    on_virtual_clock(|| {
        let timer = Timer::new(SECOND);
        time::sleep(HOUR);
        assert!(timer.stop());
        time::sleep(HOUR);
        assert_eq!(timer.chan().try_recv(), Err(TryRecvError::Empty));
        assert!(!timer.stop());
    });
}

#[test]
fn an_unread_tick_is_withdrawn_by_reset() {
    on_virtual_clock(|| {
        let timer = Timer::new(SECOND);
        time::sleep(HOUR);
        let reset_at = time::now();
        assert!(timer.reset(SECOND));
        assert_eq!(timer.chan().recv(), Some(reset_at + SECOND));
        assert_eq!(time::now(), reset_at + SECOND);
    });
}

#[test]
fn a_timer_that_was_received_or_stopped_can_be_reset() {
    on_virtual_clock(|| {
        let start = time::now();
        let timer = Timer::new(SECOND);
        timer.chan().recv();
        assert!(!timer.reset(SECOND));
        assert!(timer.stop());
        assert!(!timer.reset(HOUR));
        assert_eq!(timer.chan().recv(), Some(start + SECOND + HOUR));
    });
}

#[test]
fn reset_reaches_a_parked_receiver_whether_earlier_or_later() {
    for delay in [SECOND, 2 * HOUR] {
        on_virtual_clock(move || {
            let start = time::now();
            let timer = Timer::new(HOUR);
            let ticks = timer.chan().clone();
            let receiver = spawn(move || ticks.recv().map(|_| time::now()));
            synctest::wait();
            assert!(timer.reset(delay));
            assert_eq!(receiver.join().unwrap(), Some(start + delay));
        });
    }
}

#[test]
fn a_due_tick_is_there_for_a_receive_that_does_not_wait() {
    // The only thread never reaches the scheduler, so nothing can ring.
    run_serial(|| {
        let (first, second) = (time::after(MILLISECOND), time::after(MILLISECOND));
        std::thread::sleep(MILLISECOND);
        assert!(first.try_recv().is_ok());
        select! {
            recv(second) -> _ => {}
            default => panic!("select missed a tick that was due"),
        }
        assert!(time::after(Duration::ZERO).try_recv().is_ok());
    });
}

#[test]
fn a_shuffled_crowd_fires_in_order_through_stops_and_resets() {
    on_virtual_clock(|| {
        let start = time::now();
        let mut rng = fastrand::Rng::with_seed(1);
        let fired = Chan::new(500);
        let mut expected = Vec::new();
        let mut timers = Vec::new();
        for id in 0..500 {
            let fired = fired.clone();
            let report = move || fired.send((time::now() - start, id));
            timers.push(time::after_func(rng.u32(1..1000) * SECOND, report));
        }
        for (id, timer) in timers.iter().enumerate() {
            let delay = rng.u32(1..1000) * SECOND;
            if rng.bool() {
                assert!(timer.reset(delay));
                expected.push((delay, id));
            } else {
                assert!(timer.stop());
            }
        }
        time::sleep(HOUR);
        fired.close();
        let mut fired = Vec::from_iter(fired);
        assert!(fired.is_sorted_by_key(|&(at, _)| at));
        fired.sort();
        expected.sort();
        assert_eq!(fired, expected);
    });
}

#[test]
fn no_stale_tick_slips_past_a_racing_stop_or_reset() {
    on_real_clock(|| {
        let timer = Timer::new(HOUR);
        for round in 0..2000 {
            timer.reset((round % 20) * MICROSECOND);
            let until = Instant::now() + 10 * MICROSECOND;
            while Instant::now() < until {}
            let withdrawn = if round % 2 == 0 {
                timer.stop()
            } else {
                timer.reset(HOUR)
            };
            assert!(withdrawn, "nobody received the tick");
            assert_eq!(timer.chan().try_recv(), Err(TryRecvError::Empty));
        }
    });
}

#[test]
fn each_setting_is_either_received_or_reported_withdrawn() {
    const SETTINGS: u32 = 2000;
    on_procs(|| {
        let timer = Timer::new(HOUR);
        let quit = Chan::<()>::new(0);
        let settled = AtomicUsize::new(0);
        let settle = |did: bool| settled.fetch_add(did.into(), Ordering::Relaxed);
        scope(|s| {
            for _ in 0..3 {
                s.spawn(|| {
                    loop {
                        select! {
                            recv(timer.chan()) -> _ => { settle(true); }
                            recv(quit) -> _ => break,
                        }
                    }
                });
            }
            for round in 1..SETTINGS {
                settle(timer.reset((round % 4) * MICROSECOND));
                yield_now();
            }
            settle(timer.stop());
            quit.close();
        });
        assert_eq!(settled.into_inner(), SETTINGS as usize);
    });
}

#[test]
fn receivers_that_each_reset_the_timer_all_get_a_tick() {
    on_procs(|| {
        let timer = Timer::new(MICROSECOND);
        scope(|s| {
            for _ in 0..10 {
                s.spawn(|| {
                    for _ in 0..10 {
                        timer.chan().recv();
                        assert!(!timer.reset(10 * MICROSECOND));
                    }
                });
            }
        });
    });
}
