//! The monitor: one thread for each runtime that holds no P and sees to what busy threads cannot.
//!
//! While any P is busy it makes a round every millisecond, to keep the coarse clock and to
//! [`retake`] Ps that are stuck. Once all are idle it looks for a [`deadlock`], has
//! memory given back ([`scavenger`]) and sleeps until a P gets busy. Busy or not, it keeps an eye
//! on waits for [`locks`]. In the end it carries out the [`shutdown`].

mod absence;
mod deadlock;
mod locks;
mod reports;
mod retake;
mod scavenger;
pub(crate) mod shutdown;

use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::ground::sys;
use crate::sched::{Scheduler, Watch, on_clean_thread, start_thread};
use crate::services::locks::Tracking;
use reports::Reports;
use shutdown::Progress;

const TICK: Duration = Duration::from_millis(1);

/// A runtime's hold on its monitor thread.
pub(crate) struct Monitor {
    thread: thread::JoinHandle<()>,
    progress: Lock<mpsc::Receiver<Progress>>,
}

impl Monitor {
    pub(crate) fn start(scheduler: &Arc<Scheduler>) -> io::Result<Self> {
        let (sender, progress) = mpsc::channel();
        let (runtime, mut reports) = (Arc::clone(scheduler), Reports::new(scheduler));
        let tracking = Tracking::start(&scheduler.config);
        let body = move || {
            let (retaker, scavenger) = watch(&runtime, &mut reports);
            drop(tracking);
            shutdown::carry_out(&runtime, retaker, scavenger, |progress| {
                reports.stop();
                // A runtime that its own goroutine dropped does not listen.
                let _ = sender.send(progress);
            });
        };
        let builder = thread::Builder::new().name("gopark-monitor".into());
        let thread =
            on_clean_thread(|| start_thread(builder, body)).map_err(sys::explain_thread_error)?;
        deadlock::register(scheduler);
        Ok(Self {
            thread,
            progress: Lock::new(progress),
        })
    }

    /// Blocks until the shutdown is complete or held up. It says when goroutines hold it up, but
    /// cannot when it is stuck itself, as on the destructor of a worker's thread-local.
    pub(crate) fn await_shutdown(mut self) {
        let limit = shutdown::DRAIN_LIMIT + Duration::from_secs(1);
        if self.progress.get_mut().recv_timeout(limit) == Ok(Progress::Complete) {
            // It has nothing left to do that could panic.
            let _ = self.thread.join();
        }
    }
}

/// Makes rounds until the runtime is closing.
fn watch<'a>(
    scheduler: &'a Arc<Scheduler>,
    reports: &mut Reports,
) -> (retake::Retaker<'a>, scavenger::Scavenger) {
    let mut retaker = retake::Retaker::new(scheduler);
    let mut scavenger = scavenger::Scavenger::default();
    let mut detector = deadlock::Detector::default();
    let mut lock_watch = locks::LockWatch::default();
    let mut activations = 0;
    while !scheduler.is_closing() {
        let now = Nanos::real_now();
        scheduler.set_coarse_now(now);
        let mut next_round = retaker.round(scheduler, now);
        if scheduler.idle.let_monitor_sleep(activations)
            && !scheduler.has_runnable()
            && !scheduler.lacks_driver(Watch::Everything)
        {
            next_round = detector.round(scheduler, now, activations);
        } else {
            let before = std::mem::replace(&mut activations, scheduler.idle.counts().activations);
            // In case a stint was not as brief as expected, or a thread could not be started.
            if activations == before {
                scheduler.recheck();
            }
        }
        let chores = scavenger
            .round(scheduler, now)
            .min(reports.round(scheduler, now))
            .min(lock_watch.round(scheduler, now));
        scheduler.monitor.sleep(next_round.min(chores));
    }
    deadlock::unregister(scheduler);
    (retaker, scavenger)
}
