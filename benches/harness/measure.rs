//! Runs the sides in turn and keeps their samples.

use crate::{
    child::{Child, Failure},
    sides::{Programs, Side},
    wrk,
};
use gopark_benches::{Job, Metric, Report, Row, median};
use std::{collections::HashMap, process::Command, time::Duration};

/// A job on one side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Case {
    pub side: Side,
    pub job: Job,
}

/// A median, or why there is none.
pub type Figure = Result<f64, Failure>;

/// The samples taken so far. Tables that share a case share its samples.
pub struct Bench<'a> {
    programs: &'a Programs,
    timeout: Option<Duration>,
    samples: HashMap<Case, Result<Vec<Report>, Failure>>,
}

impl<'a> Bench<'a> {
    pub fn new(programs: &'a Programs, timeout: Option<Duration>) -> Bench<'a> {
        Bench {
            programs,
            timeout,
            samples: HashMap::new(),
        }
    }

    /// Brings each case up to `runs` samples, one run of each at a time, so that a noisy moment
    /// falls on them all. A case that has failed once stays failed.
    pub fn measure(&mut self, cases: &[Case], runs: usize) {
        for round in 0..runs {
            // Rotated, so that no case always runs in the wake of the same other.
            for &case in cases.iter().cycle().skip(round).take(cases.len()) {
                let mut samples = self.samples.remove(&case).unwrap_or(Ok(Vec::new()));
                if let Ok(reports) = &mut samples
                    && reports.len() <= round
                {
                    match self.run(case) {
                        Ok(report) => reports.push(report),
                        Err(failure) => samples = Err(failure),
                    }
                }
                self.samples.insert(case, samples);
            }
        }
    }

    /// Drops a case's samples, for a comparison too fine to be made with earlier ones.
    pub fn forget(&mut self, case: Case) {
        self.samples.remove(&case);
    }

    pub fn figure(&self, case: Case, metric: Metric) -> Figure {
        let samples = self.samples.get(&case).ok_or(Failure::NoSuchRow)?;
        let reports = samples.as_ref().map_err(Failure::clone)?;
        median(reports.iter().filter_map(|report| report.get(metric)))
            .ok_or_else(|| Failure::Failed(format!("it did not report {metric:?}")))
    }

    fn run(&self, Case { side, mut job }: Case) -> Result<Report, Failure> {
        if !self.programs.sides.contains(&side) {
            return Err(Failure::NoSuchRow);
        }
        // These locks are ten times slower than Go's or more, and would take most of the suite's time.
        if matches!(side, Side::Tokio | Side::May) && matches!(job.row, Row::Mutex | Row::RwMutex) {
            job.size.ops = (job.size.ops / 8).max(job.size.tasks);
        }
        // A runtime that cannot preempt never finishes busy-sleep.
        let usual = Duration::from_secs(if job.row == Row::BusySleep { 5 } else { 60 });
        let timeout = self.timeout.unwrap_or(usual);

        let mut command = Command::new(self.programs.path(side));
        let outcome =
            Child::start(command.args(job.to_args()), timeout).and_then(|child| match job.row {
                Row::Http => wrk::load(child, job.size.tasks, timeout),
                _ => Ok(child.output()?.parse::<Report>()?),
            });
        let summary = match &outcome {
            Ok(report) => report.to_string().trim_end().replace('\n', ", "),
            Err(Failure::NoSuchRow) => return outcome,
            Err(Failure::TimedOut) => format!("timed out after {timeout:?}"),
            Err(Failure::Failed(reason)) => format!("failed: {reason}"),
        };
        eprintln!("{:<6} {}: {summary}", side.name(), job.to_args().join(" "));
        outcome
    }
}
