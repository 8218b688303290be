//! The monitor: one thread for each runtime that holds no P and sees to what busy threads cannot.
//!
//! While any P is busy it makes a round every millisecond, to keep the coarse clock and to
//! [`relieve`](relief) Ps that are stuck. Once all are idle it looks for a [`deadlock`], has
//! memory given back ([`janitor`]) and sleeps until a P gets busy. In the end it carries out the
//! [`shutdown`].

mod deadlock;
mod janitor;
mod relief;
pub(crate) mod shutdown;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, mem, thread};

use crate::sched::Shared;
use crate::shim::{Condvar, Lock};
use crate::time::Nanos;

const TICK: Duration = Duration::from_millis(1);

/// How other threads reach the monitor.
#[derive(Default)]
pub(crate) struct MonitorLink {
    woken: Lock<bool>,
    alarm: Condvar,
    warned_of_limit: AtomicBool,
    closed_at: OnceLock<Nanos>,
    progress: Lock<shutdown::Progress>,
    progressed: Condvar,
}

impl MonitorLink {
    /// Has the monitor make a round now.
    pub(crate) fn wake(&self) {
        if !mem::replace(&mut *self.woken.lock(), true) {
            self.alarm.notify_one();
        }
    }

    fn sleep(&self, until: Nanos) {
        let mut woken = self.woken.lock();
        if !*woken {
            woken = self.alarm.wait(woken, until.timeout());
        }
        *woken = false;
    }

    pub(crate) fn warn_of_thread_limit(&self, shared: &Shared) {
        if !self.warned_of_limit.swap(true, Relaxed) {
            crate::trace::warn_of_thread_limit(shared);
        }
    }
}

pub(crate) fn start(shared: &Arc<Shared>) -> io::Result<thread::JoinHandle<()>> {
    let builder = thread::Builder::new().name("gopark-monitor".into());
    let monitor = builder.spawn({
        let shared = Arc::clone(shared);
        move || watch(&shared)
    })?;
    deadlock::enlist(shared);
    Ok(monitor)
}

fn watch(shared: &Arc<Shared>) {
    let mut relief = relief::Relief::new(shared);
    let mut janitor = janitor::Janitor::default();
    let mut detector = deadlock::Detector::default();
    let mut activations = 0;
    while !shared.is_closing() {
        let now = Nanos::real_now();
        shared.set_coarse_now(now);
        let mut next_round = relief.round(shared, now);
        if shared.idle.let_monitor_sleep(activations) && !shared.has_queued_work() {
            next_round = detector.round(shared, now, activations);
        } else {
            activations = shared.idle.census().activations;
            // Finds something to do only if a thread could not be started.
            shared.recheck();
        }
        let chores = janitor
            .round(shared, now)
            .min(shared.tracer.monitor_round(shared, now));
        shared.monitor.sleep(next_round.min(chores));
    }
    deadlock::discharge(shared);
    shutdown::carry_out(shared, relief, janitor);
}
