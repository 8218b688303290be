//! Operations and resources over time.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gopark_testkit::{descriptor_count, resident_bytes, thread_count};

use crate::watchdog;

const MIB: f64 = (1 << 20) as f64;
/// Pools of threads and stacks are still filling in a shorter run, so its growth proves nothing.
const SETTLED: Duration = Duration::from_secs(240);
/// The most that the least resident memory may rise from a run's second quarter to its last.
const GROWTH_LIMIT: f64 = 1.25;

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

pub struct Report {
    start: Instant,
    duration: Duration,
    rounds: u64,
    lines: u32,
    /// The least resident memory between rounds, in each quarter of the run.
    floors: [Option<usize>; 4],
    descriptors: usize,
    threads: usize,
}

impl Report {
    const LINES: u32 = 20;

    pub fn new(duration: Duration) -> Self {
        println!("seconds    rounds    operations  resident MiB  threads  descriptors");
        Self {
            start: Instant::now(),
            duration,
            rounds: 0,
            lines: 0,
            floors: [None; 4],
            descriptors: descriptor_count(),
            threads: thread_count(),
        }
    }

    pub fn end_round(&mut self) {
        self.rounds += 1;
        let (elapsed, resident) = (self.start.elapsed(), resident_bytes());
        let quarter = (4.0 * elapsed.div_duration_f64(self.duration)) as usize;
        let floor = &mut self.floors[quarter.min(3)];
        *floor = Some(floor.map_or(resident, |floor| floor.min(resident)));

        let period = (self.duration / Self::LINES).max(Duration::from_secs(1));
        if elapsed >= period * (self.lines + 1) {
            self.lines += 1;
            println!(
                "{:7} {:9} {:13} {:13.1} {:8} {:12}",
                elapsed.as_secs(),
                self.rounds,
                operations(),
                resident as f64 / MIB,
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
        if let [_, Some(early), _, Some(late)] = self.floors {
            let (early, late) = (early as f64 / MIB, late as f64 / MIB);
            println!("least memory: {early:.1} MiB in the second quarter, {late:.1} in the last");
            if self.duration >= SETTLED && late > GROWTH_LIMIT * early {
                watchdog::fault("memory grows");
            }
        }
        println!("operations: {}, faults: 0", operations());
    }
}
