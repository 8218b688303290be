//! Nothing comes early, and what was not called off comes once.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use gopark::context::{Context, Error};
use gopark::time::{self, Ticker, Timer};
use gopark::{Chan, select};

use crate::actors::{Actor, Crew, compute, dawdle, micros, pick};

pub fn sleepers(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(1..20), rng.usize(1..10));
    let crew = Crew::start(rng, actors, &Arc::new(()), move |(), rng| {
        let timer = Timer::new(Duration::ZERO);
        for _ in 0..each {
            let (start, delay) = (time::now(), micros(rng, 300));
            match rng.u8(..3) {
                0 => time::sleep(delay),
                1 => assert!(time::after(delay).recv() >= Some(start + delay)),
                _ => {
                    timer.reset(delay);
                    assert!(timer.chan().recv() >= Some(start + delay), "a stale tick");
                }
            }
            assert!(time::now() - start >= delay);
        }
    });
    crew.join();
    actors * each
}

/// A function is called if and only if `stop` says that it came too late.
pub fn stop_race(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(1..5), rng.usize(1..30));
    let crew = Crew::start(rng, actors, &Arc::new(()), move |(), rng| {
        let calls = Chan::new(each);
        for number in 0..each {
            let called = calls.sender();
            let timer = time::after_func(micros(rng, 100), move || called.send(number));
            let pause = pick(rng, &[compute as fn(_), |delay| time::sleep(delay)]);
            pause(micros(rng, 100));
            if !timer.stop() {
                assert_eq!(calls.recv(), Some(number));
            }
        }
        assert!(calls.is_empty());
    });
    crew.join();
    actors * each
}

/// Receivers that share a ticker keep getting ticks, and never the same one.
pub fn ticker(rng: &mut Rng) -> usize {
    let (actors, each) = (rng.usize(1..4), rng.usize(1..10));
    let ticker = Arc::new(Ticker::new(Duration::from_micros(rng.u64(20..200))));
    let crew = Crew::start(rng, actors, &ticker, move |ticker, rng| {
        let ticks = ticker.chan().iter().take(each);
        Vec::from_iter(ticks.inspect(|_| dawdle(rng)))
    });
    let mut ticks = crew.join().concat();
    ticker.stop();
    assert!(ticker.chan().try_recv().is_err(), "a tick after the stop");
    ticks.sort_unstable();
    ticks.dedup();
    assert_eq!(ticks.len(), actors * each);
    ticks.len()
}

/// A cancel reaches every descendant, also those that are being made at that moment.
pub fn context_tree(rng: &mut Rng) -> usize {
    let (actors, depth) = (rng.usize(1..10), rng.usize(1..30));
    let (root, cancel) = Context::background().with_cancel();
    let crew = Crew::start(rng, actors, &Arc::new(root), move |root, rng| {
        let mut leaf = root.clone();
        for level in 0..depth {
            leaf = match rng.u8(..4) {
                0 => leaf.with_value(level),
                1 => leaf.with_timeout(Duration::from_secs(3_600)).0,
                _ => leaf.with_cancel().0,
            };
            dawdle(rng);
        }
        let called = Chan::<()>::new(0);
        let on_done = called.sender();
        let _call = leaf.after_func(move || on_done.close());
        select! {
            recv(leaf.done()) => {}
            recv(called) => {}
        }
        assert_eq!(leaf.err(), Some(Error::Canceled));
        called.recv();
    });
    let canceller = Actor::start(rng, move |rng| {
        time::sleep(micros(rng, 1) * 100);
        cancel.cancel();
    });
    canceller.join();
    crew.join();
    actors * depth
}
