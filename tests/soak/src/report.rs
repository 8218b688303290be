//! Operations and resources over time.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gopark_testkit::{descriptor_count, resident_bytes, thread_count};

use crate::{heap, watchdog};

const MIB: f64 = (1 << 20) as f64;
/// Pools of threads and stacks are still filling in a shorter run, so its growth proves nothing.
const SETTLED: Duration = Duration::from_secs(240);
/// From a run's second quarter to its last, memory may grow by this factor and this many MiB.
const GROWTH_LIMIT: f64 = 1.25;
const GROWTH_ALLOWANCE: f64 = 1.0;

#[derive(Default)]
struct Tally {
    runs: u64,
    operations: u64,
}

static TALLIES: Mutex<BTreeMap<&str, Tally>> = Mutex::new(BTreeMap::new());

/// Counts one run of a scenario.
pub fn count(scenario: &'static str, operations: usize) {
    let mut tallies = TALLIES.lock().unwrap();
    let tally = tallies.entry(scenario).or_default();
    tally.runs += 1;
    tally.operations += operations as u64;
}

pub fn operations() -> u64 {
    let tallies = TALLIES.lock().unwrap();
    tallies.values().map(|tally| tally.operations).sum()
}

/// The least memory between rounds in each quarter of the run, in MiB.
#[derive(Default)]
struct Floors([Option<f64>; 4]);

impl Floors {
    /// Returns the sample in MiB. `progress` runs from 0 to 1.
    fn note(&mut self, progress: f64, bytes: usize) -> f64 {
        let sample = bytes as f64 / MIB;
        let floor = &mut self.0[((4.0 * progress) as usize).min(3)];
        *floor = Some(floor.map_or(sample, |floor| floor.min(sample)));
        sample
    }
}

pub struct Report {
    start: Instant,
    duration: Duration,
    rounds: u64,
    lines: u32,
    heap: Floors,
    resident: Floors,
    descriptors: usize,
    threads: usize,
}

impl Report {
    const LINES: u32 = 20;

    pub fn new(duration: Duration) -> Self {
        println!("seconds    rounds    operations  heap MiB  resident MiB  threads  descriptors");
        Self {
            start: Instant::now(),
            duration,
            rounds: 0,
            lines: 0,
            heap: Floors::default(),
            resident: Floors::default(),
            descriptors: descriptor_count(),
            threads: thread_count(),
        }
    }

    pub fn end_round(&mut self) {
        self.rounds += 1;
        let elapsed = self.start.elapsed();
        let progress = elapsed.div_duration_f64(self.duration);
        let heap = self.heap.note(progress, heap::bytes_in_use());
        let resident = self.resident.note(progress, resident_bytes());

        let period = (self.duration / Self::LINES).max(Duration::from_secs(1));
        if elapsed >= period * (self.lines + 1) {
            self.lines += 1;
            println!(
                "{:7} {:9} {:13} {heap:9.2} {resident:13.1} {:8} {:12}",
                elapsed.as_secs(),
                self.rounds,
                operations(),
                thread_count(),
                descriptor_count()
            );
        }
    }

    /// For when every runtime has been dropped.
    pub fn finish(self) {
        println!("\nscenario            runs    operations");
        for (name, Tally { runs, operations }) in TALLIES.lock().unwrap().iter() {
            println!("{name:14} {runs:9} {operations:13}");
        }

        let _watched = watchdog::watch("the wait for threads and descriptors to go", 0);
        while thread_count() > self.threads || descriptor_count() > self.descriptors {
            std::thread::sleep(Duration::from_millis(10));
        }
        println!("\nthreads and descriptors: all given back");
        let has_settled = self.duration >= SETTLED;
        for (name, floors) in [("heap", self.heap), ("resident memory", self.resident)] {
            let Floors([_, Some(early), _, Some(late)]) = floors else {
                continue;
            };
            println!("least {name}: {early:.2} MiB in the second quarter, {late:.2} in the last");
            if has_settled && late > GROWTH_LIMIT * early + GROWTH_ALLOWANCE {
                watchdog::fault(&format!("the {name} grows"));
            }
        }
        println!("operations: {}, faults: 0", operations());
    }
}
