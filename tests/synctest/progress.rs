//! A goroutine that spins through gopark calls starves no other, under any strategy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use gopark::sync::Mutex;
use gopark::{Chan, go, select, time, yield_now};

use crate::{SEEDS, explore};

/// `spin` must return once its flag is set, by a goroutine that needs many turns to get there.
fn outlasts(spin: fn(Arc<AtomicBool>)) {
    explore(SEEDS, move || {
        let stop = Arc::new(AtomicBool::new(false));
        let setter = go!([stop] move || {
            let steps = Chan::new(20);
            (0..20).for_each(|step| steps.send(step));
            stop.store(true, SeqCst);
        });
        let spinner = go!(move || spin(stop));
        setter.join().unwrap();
        spinner.join().unwrap();
    });
}

fn until(stop: &AtomicBool, mut step: impl FnMut()) {
    while !stop.load(SeqCst) {
        step();
    }
}

#[test]
fn a_loop_of_yields() {
    outlasts(|stop| until(&stop, yield_now));
}

#[test]
fn a_loop_of_polls() {
    outlasts(|stop| {
        let empty = Chan::<()>::new(0);
        until(&stop, || assert!(empty.try_recv().is_err()));
    });
    outlasts(|stop| until(&stop, || select! { default => {} }));
}

#[test]
fn a_loop_on_a_mutex_that_the_other_needs() {
    explore(SEEDS, || {
        let ready = Arc::new(Mutex::new(false));
        go!([ready] move || *ready.lock() = true);
        while !*ready.lock() {}
    });
}

#[test]
fn a_ping_pong_pair() {
    outlasts(|stop| {
        let ball = Chan::new(0);
        go!([ball] move || ball.iter().count());
        until(&stop, || ball.send(()));
        ball.close();
    });
}

#[test]
fn an_endless_chain_of_spawns() {
    fn link(stop: Arc<AtomicBool>) {
        if !stop.load(SeqCst) {
            go!(link(stop));
        }
    }
    outlasts(link);
}

#[test]
fn a_loop_that_waits_for_a_timer_that_is_due() {
    explore(SEEDS, || {
        let calls = Chan::new(1);
        let called = calls.sender();
        time::after_func(Duration::ZERO, move || called.send(()));
        while calls.try_recv().is_err() {}
    });
}
