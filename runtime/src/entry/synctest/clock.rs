//! When a bubble's clock may jump although goroutines can run, and how far it may go.
//!
//! Such a *race* stands for all goroutines being held up. Its chance falls with the steps taken so
//! far, so that it is as likely between the 10th and 100th step as between the 100th and 1,000th,
//! and so that work which is retried after a timeout gets done in the end.

use std::time::Duration;

use fastrand::Rng;

use super::Builder;
use super::due::DueTimers;
use super::strategy::Seed;
use crate::ground::clock::Nanos;
use crate::sched::machine::Machine;

pub(super) struct VirtualClock {
    limit: Duration,
    /// The limit as a point in time. No race goes past it.
    horizon: Nanos,
    /// The time that races have added, which does not count towards the limit.
    raced: Duration,
    /// `None` on a seed with no races. Its numbers are its own, so such a seed keeps its schedule.
    rng: Option<Rng>,
    /// The mean distance between races, in quarters of `steps`.
    sparseness: u64,
    /// Those at which there was a timer to race.
    steps: u64,
    /// A race was drawn, and has yet to take place.
    is_drawn: bool,
}

impl VirtualClock {
    pub(super) fn new(settings: &Builder, Seed(seed): Seed, start: Nanos) -> Self {
        let limit = settings.time_limit.unwrap_or(Duration::MAX);
        let has_races = settings.race_timers && !seed.is_multiple_of(4);
        let mut rng = has_races.then(|| Rng::with_seed(seed.reverse_bits()).fork());
        Self {
            limit,
            horizon: start.after(limit),
            raced: Duration::ZERO,
            sparseness: rng.as_mut().map_or(0, |rng| 1 << rng.u32(0..5)),
            rng,
            steps: 0,
            is_drawn: false,
        }
    }

    /// For when nothing can run: jumps to the next timer. If that lies past the limit, it stops
    /// there and returns the limit.
    pub(super) fn jump(&self, machine: &Machine) -> Result<(), Duration> {
        let (next, end) = (
            machine.scheduler.next_timer(),
            self.horizon.after(self.raced),
        );
        machine.scheduler.set_coarse_now(next.min(end));
        if next <= end { Ok(()) } else { Err(self.limit) }
    }

    /// Called at each switch point and before each turn: whether a race is to take place.
    pub(super) fn draws_race(&mut self, machine: &Machine) -> bool {
        if let Some(rng) = &mut self.rng
            && !self.is_drawn
            && next_timer(machine, self.horizon).is_some()
        {
            self.steps += 1;
            self.is_drawn = rng.u64(..2 + self.steps * self.sparseness / 4) == 0;
        }
        self.is_drawn
    }

    pub(super) fn forgo_race(&mut self) {
        self.is_drawn = false;
    }

    /// Jumps to the next timer, and by chance to further ones.
    pub(super) fn race(&mut self, machine: &Machine, due: &mut DueTimers) {
        self.is_drawn = false;
        let start = machine.scheduler.coarse_now();
        while let Some(next) = next_timer(machine, self.horizon) {
            let now = next.max(machine.scheduler.coarse_now());
            machine.scheduler.set_coarse_now(now);
            // There is none if that timer has been stopped.
            let has_found = due.collect(machine.timers(), now);
            if has_found && self.rng.as_mut().is_none_or(Rng::bool) {
                break;
            }
        }
        self.raced += machine.scheduler.coarse_now().since(start);
    }
}

fn next_timer(machine: &Machine, horizon: Nanos) -> Option<Nanos> {
    let next = machine.scheduler.next_timer();
    (next != Nanos::NEVER && next <= horizon && machine.timers().could_wake()).then_some(next)
}
