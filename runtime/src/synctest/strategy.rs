//! Which goroutine a bubble runs next. A seed picks one of three strategies, and its parameters.

use std::collections::{BTreeMap, HashMap, VecDeque};

use fastrand::Rng;

use crate::record::{Goroutine, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seed(pub(super) u64);

impl Seed {
    pub(super) const IN_ORDER: Self = Self(0);
}

/// Holds the runnable goroutines.
pub(super) trait Strategy {
    fn add(&mut self, goroutine: Goroutine);

    /// Adds the goroutine from the P's `runnext`.
    fn add_next(&mut self, goroutine: Goroutine) {
        self.add(goroutine);
    }

    fn pick(&mut self) -> Option<Goroutine>;

    /// Called at each switch point: whether the goroutine that was last picked yields there.
    fn preempts(&mut self) -> bool;
}

pub(super) fn for_seed(seed: Seed) -> Box<dyn Strategy> {
    let mut rng = Rng::with_seed(seed.0).fork();
    match seed {
        Seed::IN_ORDER => Box::<InOrder>::default(),
        Seed(seed) if seed % 3 == 0 => Box::new(RandomWalk {
            runnable: Vec::new(),
            run_length: 1 << rng.u32(0..5),
            rng,
        }),
        Seed(_) => Box::new(Priorities {
            runnable: BTreeMap::new(),
            priorities: HashMap::new(),
            lowest: 0,
            running: 0,
            preempted: false,
            change_period: 1 << rng.u32(2..11),
            rng,
        }),
    }
}

/// The order of one P, with a time slice that is counted in switch points.
#[derive(Default)]
struct InOrder {
    runnable: VecDeque<Goroutine>,
    next: Option<Goroutine>,
    slice_used: u32,
}

impl InOrder {
    const SLICE: u32 = 100_000;
}

impl Strategy for InOrder {
    fn add(&mut self, goroutine: Goroutine) {
        self.runnable.push_back(goroutine);
    }

    fn add_next(&mut self, goroutine: Goroutine) {
        self.runnable.extend(self.next.replace(goroutine));
    }

    fn pick(&mut self) -> Option<Goroutine> {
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
    runnable: Vec<Goroutine>,
    /// The mean number of switch points between picks.
    run_length: u32,
    rng: Rng,
}

impl Strategy for RandomWalk {
    fn add(&mut self, goroutine: Goroutine) {
        self.runnable.push(goroutine);
    }

    fn pick(&mut self) -> Option<Goroutine> {
        let count = self.runnable.len();
        (count > 0).then(|| self.runnable.swap_remove(self.rng.usize(..count)))
    }

    fn preempts(&mut self) -> bool {
        self.rng.u32(..self.run_length) == 0
    }
}

/// Probabilistic concurrency testing (PCT; Burckhardt and others, 2010). Each goroutine gets a
/// random priority, the highest always runs, and at a few random points the running one drops to
/// the lowest. Finds orders in which one goroutine is held up for long.
///
/// PCT spreads those points over the known length of a run. A seed must replay by itself, so here
/// it picks their mean distance instead, from 4 to 1,024 switch points.
struct Priorities {
    /// By priority, then by number.
    runnable: BTreeMap<(i64, u64), Goroutine>,
    priorities: HashMap<u64, i64>,
    lowest: i64,
    /// The number of the goroutine that was last picked.
    running: u64,
    /// It yields because we said so.
    preempted: bool,
    change_period: u32,
    rng: Rng,
}

impl Priorities {
    fn demote(&mut self, serial: u64) {
        self.lowest -= 1;
        self.priorities.insert(serial, self.lowest);
    }
}

impl Strategy for Priorities {
    fn add(&mut self, goroutine: Goroutine) {
        let serial = goroutine.serial();
        // One that yields by itself is probably waiting for another.
        if goroutine.status() == Status::Yielded && !self.preempted {
            self.demote(serial);
        }
        let priority = *self
            .priorities
            .entry(serial)
            .or_insert_with(|| self.rng.i64(0..));
        self.runnable.insert((priority, serial), goroutine);
    }

    fn pick(&mut self) -> Option<Goroutine> {
        let ((_, serial), goroutine) = self.runnable.pop_last()?;
        (self.running, self.preempted) = (serial, false);
        Some(goroutine)
    }

    fn preempts(&mut self) -> bool {
        if self.rng.u32(..self.change_period) == 0 {
            self.demote(self.running);
        }
        let mine = self.priorities[&self.running];
        self.preempted = self
            .runnable
            .keys()
            .next_back()
            .is_some_and(|&(best, _)| best > mine);
        self.preempted
    }
}
