//! Giving the memory of a burst of goroutines back to the kernel.
//!
//! A million stacks take a second to unmap, which the monitor cannot spare, so a short-lived
//! thread does it.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::ground::clock::Nanos;
use crate::sched::goroutine::arena;
use crate::sched::{Scheduler, start_thread};

/// Memory that goes unused for this long is given back.
const PERIOD: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Scavenger {
    next_round: Option<Nanos>,
    had_spare_records: bool,
    sweeper: Option<thread::JoinHandle<()>>,
}

impl Scavenger {
    /// Returns when it wants the next round.
    pub(super) fn round(&mut self, scheduler: &Arc<Scheduler>, now: Nanos) -> Nanos {
        if self.next_round.is_some_and(|due| due <= now) {
            self.next_round = None;
            if self
                .sweeper
                .as_ref()
                .is_none_or(thread::JoinHandle::is_finished)
            {
                self.finish();
                self.sweep(scheduler);
            }
        }
        if self.next_round.is_none()
            && (self.sweeper.is_some() || scheduler.stacks.has_surplus() || arena::has_surplus())
        {
            self.next_round = Some(now.after(PERIOD));
        }
        self.next_round.unwrap_or(Nanos::NEVER)
    }

    fn sweep(&mut self, scheduler: &Arc<Scheduler>) {
        let spare_records = arena::has_surplus();
        let trim_records = spare_records && self.had_spare_records;
        self.had_spare_records = spare_records && !trim_records;
        if !scheduler.stacks.age() && !trim_records {
            return;
        }
        let scheduler = Arc::clone(scheduler);
        let sweep = move || {
            scheduler.stacks.release_expired();
            if trim_records {
                arena::trim();
            }
        };
        let builder = thread::Builder::new().name("gopark-scavenge".into());
        self.sweeper = start_thread(builder, sweep.clone())
            .inspect_err(|_| sweep())
            .ok();
    }

    pub(super) fn finish(&mut self) {
        if let Some(sweeper) = self.sweeper.take() {
            // Its panic has been reported, and costs only memory.
            let _ = sweeper.join();
        }
    }
}
