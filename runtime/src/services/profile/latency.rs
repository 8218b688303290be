//! A histogram of how long goroutines that could run waited to do so.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::sched;

/// In microseconds.
const BOUNDS: [u64; 15] = [
    1, 5, 10, 50, 100, 500, 1_000, 5_000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 5_000_000,
    10_000_000,
];
/// So that Ps seldom write to the same cache line.
const STRIPES: usize = 16;

/// The sampled times from becoming runnable to running.
#[derive(Clone, Debug)]
pub struct Latencies {
    /// Rising bounds, each with how many samples were no longer than it.
    pub buckets: Vec<(Duration, u64)>,
    /// How many samples there are.
    pub count: u64,
    /// Their sum.
    pub sum: Duration,
}

impl Latencies {
    /// One wait in this many is sampled.
    pub const ONE_IN: u64 = 8;
}

#[derive(Default)]
pub(super) struct Histogram([CachePadded<Stripe>; STRIPES]);

#[derive(Default)]
struct Stripe {
    /// The last is for those beyond every bound.
    counts: [AtomicU64; BOUNDS.len() + 1],
    nanos: AtomicU64,
}

impl Histogram {
    pub(super) fn record(&self, latency: Duration) {
        let nanos = latency.as_nanos() as u64;
        let stripe = &self.0[sched::proc_index().unwrap_or(0) % STRIPES];
        stripe.counts[BOUNDS.partition_point(|bound| bound * 1000 < nanos)].fetch_add(1, Relaxed);
        stripe.nanos.fetch_add(nanos, Relaxed);
    }

    pub(super) fn read(&self) -> Latencies {
        let stripes = || self.0.iter();
        let mut count = 0;
        let mut up_to = |bucket: usize| {
            count += stripes()
                .map(|stripe| stripe.counts[bucket].load(Relaxed))
                .sum::<u64>();
            count
        };
        Latencies {
            buckets: (BOUNDS.iter().enumerate())
                .map(|(bucket, &bound)| (Duration::from_micros(bound), up_to(bucket)))
                .collect(),
            count: up_to(BOUNDS.len()),
            sum: stripes()
                .map(|stripe| Duration::from_nanos(stripe.nanos.load(Relaxed)))
                .sum(),
        }
    }

    pub(super) fn clear(&self) {
        for stripe in &self.0 {
            (stripe.counts.iter().chain([&stripe.nanos])).for_each(|sum| sum.store(0, Relaxed));
        }
    }
}
