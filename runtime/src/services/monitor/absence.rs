//! Deciding that a goroutine has waited long enough for its thread.
//!
//! Moving it means rewriting its stack, which is the one step of the thread-local guard that can
//! be wrong. So only a thread that is blocked or computing counts as away: not one that waits for
//! a core, nor one whose whole process was stopped.

use std::time::Duration;

use crate::ground::clock::Nanos;
use crate::ground::sys::{self, ThreadId, ThreadState};
use crate::sched::Scheduler;
use crate::sched::affinity::Absence;

/// Well over a time slice, after which a goroutine that reaches a checkpoint frees its thread.
const PATIENCE: Duration = Duration::from_millis(30);
/// Where the kernel does not tell a blocked thread from one that waits for a core, only time does.
const LONGEST_WAIT_FOR_CORE: Duration = Duration::from_millis(100);
/// If the monitor itself was kept from running for longer, so perhaps was the thread.
const LONGEST_ROUND: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Absences {
    last_round: Nanos,
}

impl Absences {
    pub(super) fn round(&mut self, scheduler: &Scheduler, now: Nanos) {
        let elapsed = now.since(self.last_round).min(LONGEST_ROUND);
        self.last_round = now;
        scheduler.awaited.review(scheduler, |thread, absence| {
            let Some(absence) = absence else {
                *absence = Some(Absence {
                    length: Duration::ZERO,
                    cpu_time: sys::cpu_time(thread),
                });
                return false;
            };
            absence.length += elapsed;
            absence.length >= PATIENCE && !waits_for_core(thread, absence)
        });
    }
}

fn waits_for_core(thread: ThreadId, absence: &Absence) -> bool {
    let times = absence.cpu_time.zip(sys::cpu_time(thread));
    times.is_some_and(|(before, now)| now.saturating_sub(before) < PATIENCE / 2)
        && match sys::thread_state(thread) {
            Some(state) => state == ThreadState::Running,
            None => absence.length < LONGEST_WAIT_FOR_CORE,
        }
}
