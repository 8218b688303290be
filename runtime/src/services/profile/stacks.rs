//! Waits by stack, from samples.
//!
//! A wait at least as long as a threshold is always sampled. A shorter one is sampled in proportion
//! to its length, and then stands for as many as its chance was small, so every sum is unbiased.
//! Each sample adds [`SPACING`] to a debt that time pays off, and the threshold grows exponentially
//! with that debt. So a quiet program's profile is exact, and a busy one takes one sample in each
//! `SPACING`, whatever it does. In such a flood, most short waits need not even be timed.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gopark_trace::{Function, Site, WaitReason};

use crate::ground::clock::Nanos;
use crate::ground::shim::Lock;
use crate::sched::{self, machine};
use crate::services::inspect::{Backtrace, Frame};
use crate::services::os_thread::on_thread_stack;

const SPACING: Duration = Duration::from_millis(1);
/// In nanoseconds, with no debt.
const LEAST_THRESHOLD: u64 = 1000;
const SAMPLES_PER_DOUBLING: u64 = 32;
/// The threshold is then months.
const MOST_DOUBLINGS: u64 = 44;
/// From this threshold on, waits come in a flood.
const FLOOD_THRESHOLD: u64 = 64 * LEAST_THRESHOLD;
/// Each takes a KiB at most.
const MOST_STACKS: usize = 4096;

/// The waits that one stack is charged with.
#[derive(Clone, Debug)]
pub struct Waits {
    /// As [`users_frames`] gives them.
    pub frames: Vec<Frame>,
    /// What was waited for. `None` stands for all the stacks that there was no room for.
    pub reason: Option<WaitReason>,
    /// An estimate of how many there were.
    pub count: u64,
    /// An estimate of their total length.
    pub delay: Duration,
}

#[derive(Default)]
pub(super) struct Stacks {
    /// When the debt will have been paid.
    paid_at: AtomicU64,
    table: Lock<Table>,
}

/// Return addresses, from the innermost.
type Callers = Box<[usize]>;

#[derive(Clone, Default)]
struct Table {
    stacks: HashMap<(Callers, WaitReason), (Fallback, Sum)>,
    others: Sum,
}

/// What to show where the program's symbols do not tell.
#[derive(Clone, Copy)]
struct Fallback {
    function: Option<Function>,
    site: Option<Site>,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    count: f64,
    nanos: f64,
}

impl Stacks {
    /// May charge the caller's stack with a wait that has just ended, and that stands for `weight`
    /// like it. `site` is the call that the caller is in, if that is known.
    pub(super) fn offer(
        &self,
        (wait, weight): (Duration, u64),
        now: Nanos,
        reason: WaitReason,
        site: Option<Site>,
    ) {
        let nanos = (wait.as_nanos() as u64).max(1);
        let Some(threshold) = self.choose(nanos * weight, now, sched::random()) else {
            return;
        };
        let threshold = threshold.max(nanos * weight);
        let function = machine::with_goroutine(|goroutine| Some(goroutine?.function()));
        let key = (Backtrace::callers(), reason);
        let fallback = Fallback { function, site };
        on_thread_stack(|| self.table.lock().sum(key, fallback).add(nanos, threshold));
    }

    pub(super) fn is_flooded(&self, now: Nanos) -> bool {
        self.threshold(now) >= FLOOD_THRESHOLD
    }

    fn threshold(&self, now: Nanos) -> u64 {
        let debt = Nanos::from_bits(self.paid_at.load(Relaxed)).since(now);
        let doublings = debt.as_nanos() as u64 / (SPACING.as_nanos() as u64 * SAMPLES_PER_DOUBLING);
        LEAST_THRESHOLD << doublings.min(MOST_DOUBLINGS)
    }

    /// Returns the threshold, if the wait is to be sampled.
    fn choose(&self, nanos: u64, now: Nanos, random: u64) -> Option<u64> {
        let threshold = self.threshold(now);
        // The high half of the product is uniform below the threshold.
        if (u128::from(random) * u128::from(threshold)) >> 64 >= u128::from(nanos) {
            return None;
        }
        let borrow = |paid_at| Nanos::from_bits(paid_at).max(now).after(SPACING).to_bits();
        self.paid_at.update(Relaxed, Relaxed, borrow);
        Some(threshold)
    }

    /// For a plain thread, as it looks up names.
    pub(super) fn read(&self) -> Vec<Waits> {
        let Table { stacks, others } = self.table.lock().clone();
        let known = stacks
            .into_iter()
            .map(|((callers, reason), (fallback, sum))| {
                let function = fallback.function.and_then(Function::name);
                let frames = users_frames(
                    &Backtrace::frames_of(&callers),
                    function.as_deref(),
                    fallback.site,
                );
                sum.into_waits(frames, Some(reason))
            });
        let others = (others.count > 0.0)
            .then(|| others.into_waits(users_frames(&[], Some("(other stacks)"), None), None));
        known.chain(others).collect()
    }

    pub(super) fn clear(&self) {
        *self.table.lock() = Table::default();
    }
}

impl Table {
    fn sum(&mut self, key: (Callers, WaitReason), fallback: Fallback) -> &mut Sum {
        if self.stacks.len() >= MOST_STACKS && !self.stacks.contains_key(&key) {
            return &mut self.others;
        }
        &mut self
            .stacks
            .entry(key)
            .or_insert((fallback, Sum::default()))
            .1
    }
}

impl Sum {
    fn add(&mut self, nanos: u64, threshold: u64) {
        let scaled = nanos.max(threshold) as f64;
        self.count += scaled / nanos as f64;
        self.nanos += scaled;
    }

    fn into_waits(self, frames: Vec<Frame>, reason: Option<WaitReason>) -> Waits {
        Waits {
            frames,
            reason,
            count: self.count.round() as u64,
            delay: Duration::from_nanos(self.nanos as u64),
        }
    }
}

/// The frames from the user's innermost function outwards, and never none.
///
/// The goroutine's `function` stands in if no frame is known to be the user's: it is running, or
/// its functions were inlined into ours or stripped. `site` gives the first frame a line if the
/// program has no debug information.
pub fn users_frames(frames: &[Frame], function: Option<&str>, site: Option<Site>) -> Vec<Frame> {
    let is_first = |frame: &Frame| frame.function.is_some() && frame.is_users();
    let mut frames = match frames.iter().position(is_first) {
        Some(first) => frames[first..].to_vec(),
        None => vec![Frame {
            address: 0,
            function: Some(match (function, site) {
                (Some(function), _) => function.to_owned(),
                (None, Some(site)) => site.to_string(),
                (None, None) => "(unknown)".to_owned(),
            }),
            file: None,
            line: None,
        }],
    };
    if let (None, Some(site)) = (&frames[0].file, site) {
        (frames[0].file, frames[0].line) = (Some(site.file().into()), Some(site.line()));
    }
    frames
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stacks_that_there_is_no_room_for_are_counted_together() {
        let mut table = Table::default();
        let fallback = Fallback {
            function: None,
            site: None,
        };
        for address in (0..MOST_STACKS + 10).chain([0]) {
            table
                .sum(([address].into(), WaitReason::Join), fallback)
                .add(5, 1);
        }
        assert_eq!(
            (table.stacks.len(), table.others.count),
            (MOST_STACKS, 10.0)
        );
    }

    #[test]
    fn a_flood_of_waits_is_sampled_at_a_bounded_rate_and_without_bias() {
        const WAITS: u64 = 1_000_000;
        const MILLISECONDS: u64 = 20_000;
        let lengths = [200_000, 1_000_000, 5_000_000];
        let (stacks, mut random) = (Stacks::default(), fastrand::Rng::with_seed(1));
        let (mut sums, mut samples) = ([Sum::default(); 3], 0);
        for wait in 0..WAITS {
            let now = Nanos::ZERO.after(Duration::from_micros(wait * MILLISECONDS * 1000 / WAITS));
            for (sum, nanos) in sums.iter_mut().zip(lengths) {
                if let Some(threshold) = stacks.choose(nanos, now, random.u64(..)) {
                    sum.add(nanos, threshold);
                    samples += 1;
                }
            }
        }
        let burst = SAMPLES_PER_DOUBLING * MOST_DOUBLINGS;
        assert!(
            (MILLISECONDS..MILLISECONDS + burst).contains(&samples),
            "{samples}"
        );
        for (sum, nanos) in sums.iter().zip(lengths) {
            for share in [sum.count / WAITS as f64, sum.nanos / (WAITS * nanos) as f64] {
                assert!(
                    (0.88..1.12).contains(&share),
                    "{share} of the waits of {nanos} ns"
                );
            }
        }
    }
}
