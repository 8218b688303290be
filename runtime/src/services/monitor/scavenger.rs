//! Giving memory back to the kernel: that of a burst of goroutines, and what parked ones once used.
//!
//! A million stacks take a second to unmap, which the monitor cannot spare, so a short-lived
//! thread does it. Stacks need a [`trim`] for as long as goroutines park, so the monitor does that
//! itself, a little in each round.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::TICK;
use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::ground::sys::process::PerProcess;
use crate::sched::goroutine::{arena, trim};
use crate::sched::{Scheduler, start_thread};

/// Memory that goes unused for this long is given back.
const PERIOD: Duration = Duration::from_millis(500);
/// A stack is trimmed once its goroutine has been parked for between one and two of these.
const TRIM_PERIOD: Duration = Duration::from_secs(1);

/// Records pass from one runtime to another, so all monitors share this.
static TRIMMER: PerProcess<Lock<Trimmer>> = PerProcess::new(Lock::default);

#[derive(Default)]
struct Trimmer {
    pass: Option<trim::Pass>,
    next_pass: Option<Nanos>,
}

impl Trimmer {
    /// Returns when it wants the next round. `has_run` tells of goroutines since the last.
    fn round(&mut self, now: Nanos, has_run: bool) -> Nanos {
        if self.pass.is_none() && self.next_pass.take_if(|due| *due <= now).is_some() {
            self.pass = Some(trim::Pass::begin());
        }
        let finished = self.pass.take_if(|pass| {
            while pass.step() {
                if Nanos::real_now().since(now) >= TICK / 2 {
                    return false;
                }
            }
            true
        });
        if has_run || finished.is_some_and(|pass| pass.needs_another()) {
            self.next_pass.get_or_insert(now.after(TRIM_PERIOD));
        }
        match self.pass {
            Some(_) => now.after(TICK),
            None => self.next_pass.unwrap_or(Nanos::NEVER),
        }
    }
}

#[derive(Default)]
pub(super) struct Scavenger {
    next_round: Option<Nanos>,
    had_spare_records: bool,
    sweeper: Option<thread::JoinHandle<()>>,
    /// How many times a P had got busy when the trimmer was last told.
    activations: u64,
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
        let next_trim = self.trim_stacks(scheduler, now);
        self.next_round.unwrap_or(Nanos::NEVER).min(next_trim)
    }

    fn trim_stacks(&mut self, scheduler: &Scheduler, now: Nanos) -> Nanos {
        let Some(mut trimmer) = TRIMMER.try_lock() else {
            return now.after(TICK);
        };
        let counts = scheduler.idle.counts();
        let has_run = counts.busy_procs > 0 || counts.activations != self.activations;
        self.activations = counts.activations;
        trimmer.round(now, has_run)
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
