//! Which goroutine a bubble runs next. A seed picks one of three strategies, and its parameters.

use std::collections::{BTreeMap, HashMap, VecDeque};

use fastrand::Rng;

use crate::sched::goroutine::{Runnable, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seed(pub(super) u64);

impl Seed {
    pub(super) const IN_ORDER: Self = Self(0);
}

/// Holds the runnable goroutines.
pub(super) trait Strategy {
    fn add(&mut self, goroutine: Runnable);

    /// Adds the goroutine from the P's `runnext`.
    fn add_next(&mut self, goroutine: Runnable) {
        self.add(goroutine);
    }

    fn pick(&mut self) -> Option<Runnable>;

    /// Called at each switch point: whether the goroutine that was last picked yields there.
    fn preempts(&mut self) -> bool;
}

pub(super) fn for_seed(seed: Seed) -> Box<dyn Strategy> {
    let mut rng = Rng::with_seed(seed.0).fork();
    match seed {
        Seed::IN_ORDER => Box::<InOrder>::default(),
        Seed(seed) if seed % 2 == 1 => Box::new(RandomWalk {
            runnable: Vec::new(),
            run_length: [1, 1, 1, 2, 4, 16][rng.usize(..6)],
            head_start: if rng.bool() {
                RandomWalk::HEAD_START
            } else {
                0
            },
            picks: 0,
            rng,
        }),
        Seed(_) => Box::new(Priorities {
            runnable: BTreeMap::new(),
            priorities: HashMap::new(),
            lowest: 0,
            running: 0,
            preempted: false,
            steps: 0,
            sparseness: 1 << rng.u32(0..5),
            changes_left: [1, 1, 2, 2, 3, 8][rng.usize(..6)],
            picks: 0,
            rng,
        }),
    }
}

/// The order of one P, with a time slice that is counted in switch points.
#[derive(Default)]
struct InOrder {
    runnable: VecDeque<Runnable>,
    next: Option<Runnable>,
    slice_used: u32,
}

impl InOrder {
    const SLICE: u32 = 100_000;
}

impl Strategy for InOrder {
    fn add(&mut self, goroutine: Runnable) {
        self.runnable.push_back(goroutine);
    }

    fn add_next(&mut self, goroutine: Runnable) {
        self.runnable.extend(self.next.replace(goroutine));
    }

    fn pick(&mut self) -> Option<Runnable> {
        if self.slice_used < Self::SLICE && self.next.is_some() {
            return self.next.take();
        }
        self.slice_used = 0;
        self.runnable.extend(self.next.take());
        self.runnable.pop_front()
    }

    fn preempts(&mut self) -> bool {
        self.slice_used += 1;
        self.slice_used >= Self::SLICE
    }
}

/// Any runnable goroutine, after a few switch points. Finds races that need many close switches.
struct RandomWalk {
    runnable: Vec<Runnable>,
    /// The mean number of switch points between picks.
    run_length: u32,
    /// The switch points left that the test's function passes before it first parks. The
    /// goroutines that it spawns then start level, and not one well ahead of the next.
    head_start: u32,
    picks: u64,
    rng: Rng,
}

impl RandomWalk {
    const HEAD_START: u32 = 256;
}

impl Strategy for RandomWalk {
    fn add(&mut self, goroutine: Runnable) {
        self.runnable.push(goroutine);
    }

    fn pick(&mut self) -> Option<Runnable> {
        self.picks += 1;
        let count = self.runnable.len();
        (count > 0).then(|| self.runnable.swap_remove(self.rng.usize(..count)))
    }

    fn preempts(&mut self) -> bool {
        if self.picks == 1 && self.head_start > 0 {
            self.head_start -= 1;
            return false;
        }
        self.rng.u32(..self.run_length) == 0
    }
}

/// Probabilistic concurrency testing (PCT; Burckhardt and others, 2010). Each goroutine gets a
/// random priority, the highest always runs, and at a few random points the running one drops to
/// the lowest. Finds orders in which one goroutine is held up for long.
///
/// PCT spreads those points over the known length of a run. A seed must replay by itself, so here
/// their mean distance grows with the steps taken so far, which suits a run of any length.
struct Priorities {
    /// By priority, then by number.
    runnable: BTreeMap<(i64, u64), Runnable>,
    priorities: HashMap<u64, i64>,
    lowest: i64,
    /// The number of the goroutine that was last picked.
    running: u64,
    /// It yields because we said so.
    preempted: bool,
    /// The switch points passed so far.
    steps: u64,
    /// The mean distance between changes, in quarters of `steps`.
    sparseness: u64,
    /// After these, a goroutine that is held up stays so for as long as fairness allows.
    changes_left: u32,
    picks: u64,
    rng: Rng,
}

impl Priorities {
    /// A power of two. Priorities are drawn afresh at this pick, and at each doubling of it.
    const FIRST_REDRAW: u64 = 4096;
    /// The longest mean distance between changes, which is what ends a spin loop's turn.
    const LONGEST_PERIOD: u64 = 4096;

    /// Newcomers outrank the demoted, so an endless chain of spawns would starve those.
    fn redraw(&mut self) {
        self.priorities.clear();
        for goroutine in std::mem::take(&mut self.runnable).into_values() {
            self.insert(goroutine);
        }
    }

    fn insert(&mut self, goroutine: Runnable) {
        let serial = goroutine.serial();
        let known = self.priorities.entry(serial);
        let priority = *known.or_insert_with(|| self.rng.i64(0..));
        self.runnable.insert((priority, serial), goroutine);
    }

    fn demote(&mut self, serial: u64) {
        self.lowest -= 1;
        self.priorities.insert(serial, self.lowest);
    }
}

impl Strategy for Priorities {
    fn add(&mut self, goroutine: Runnable) {
        // One that yields by itself is probably waiting for another.
        if goroutine.status() == Status::Yielded && !self.preempted {
            self.demote(goroutine.serial());
        }
        self.insert(goroutine);
    }

    fn pick(&mut self) -> Option<Runnable> {
        self.picks += 1;
        if self.picks >= Self::FIRST_REDRAW && self.picks.is_power_of_two() {
            self.redraw();
        }
        let ((_, serial), goroutine) = self.runnable.pop_last()?;
        (self.running, self.preempted) = (serial, false);
        Some(goroutine)
    }

    fn preempts(&mut self) -> bool {
        self.steps += 1;
        let period = match self.changes_left {
            0 => Self::LONGEST_PERIOD,
            _ => Self::LONGEST_PERIOD.min(1 + (self.steps + 3) * self.sparseness / 4),
        };
        let changes = self.rng.u64(..period) == 0;
        if changes {
            self.changes_left = self.changes_left.saturating_sub(1);
            self.demote(self.running);
        }
        let best = self.runnable.keys().next_back();
        let is_outranked = best.is_some_and(|&(best, _)| best > self.priorities[&self.running]);
        // It yields at a change even with no rival, as it may be spinning for a timer that is due.
        self.preempted = changes || is_outranked;
        self.preempted
    }
}
