//! What a side prints: one `name value` line for each thing that it measured.

use crate::Stopwatch;
use anyhow::Context;
use std::{fmt, str::FromStr, time::Duration};

/// Something that a run measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// Wall-clock nanoseconds per operation.
    NanosPerOp,
    /// Processor time per operation, of all threads, in nanoseconds.
    CpuNanosPerOp,
    /// Resident memory plus page tables per goroutine.
    BytesPerTask,
    /// Memory after a burst, as a percentage of its peak.
    RetainedPercent,
    /// The median length of a sleep, in microseconds.
    SleepMicros,
    /// The most that a sleep overran, in milliseconds.
    WorstDelayMillis,
    /// CPU time as a percentage of one core.
    CpuPercent,
    /// Requests served per second.
    RequestsPerSecond,
    /// The 99th percentile of request latency, in microseconds.
    P99Micros,
    /// Trace events recorded per operation.
    EventsPerOp,
}

const NAMES: &[(Metric, &str)] = &[
    (Metric::NanosPerOp, "ns/op"),
    (Metric::CpuNanosPerOp, "cpu-ns/op"),
    (Metric::BytesPerTask, "bytes/task"),
    (Metric::RetainedPercent, "retained-%"),
    (Metric::SleepMicros, "sleep-us"),
    (Metric::WorstDelayMillis, "worst-delay-ms"),
    (Metric::CpuPercent, "cpu-%"),
    (Metric::RequestsPerSecond, "requests/s"),
    (Metric::P99Micros, "p99-us"),
    (Metric::EventsPerOp, "events/op"),
];

/// The measurements of one run.
#[derive(Clone, Debug, Default)]
pub struct Report(Vec<(Metric, f64)>);

impl Report {
    /// A report of one measurement.
    pub fn of(metric: Metric, value: f64) -> Report {
        Report::default().and(metric, value)
    }

    /// Adds a measurement.
    pub fn and(mut self, metric: Metric, value: f64) -> Report {
        self.0.push((metric, value));
        self
    }

    /// The times since `start`, shared among `ops` operations.
    pub fn per_op(start: Stopwatch, ops: u64) -> Report {
        let (wall, cpu) = start.read();
        let share = |time: Duration| time.as_nanos() as f64 / ops as f64;
        Report::of(Metric::NanosPerOp, share(wall)).and(Metric::CpuNanosPerOp, share(cpu))
    }

    /// The share of a core that the process has used since `start`.
    pub fn cpu_share(start: Stopwatch) -> Report {
        let (wall, cpu) = start.read();
        Report::of(Metric::CpuPercent, 100.0 * cpu.div_duration_f64(wall))
    }

    /// The median of `lengths`, after checking that no sleep was shorter than `asked`.
    pub fn sleeps(asked: Duration, lengths: &[Duration]) -> Report {
        assert!(
            lengths.iter().all(|&length| length >= asked),
            "a sleep ended early"
        );
        let micros = lengths.iter().map(|length| length.as_secs_f64() * 1e6);
        Report::of(
            Metric::SleepMicros,
            median(micros).expect("every job has an operation"),
        )
    }

    /// The footprint of `tasks` goroutines, from memory before, at the peak of and after a burst.
    pub fn burst(tasks: u64, before: u64, peak: u64, after: u64) -> Report {
        Report::of(Metric::BytesPerTask, (peak - before) as f64 / tasks as f64)
            .and(Metric::RetainedPercent, 100.0 * after as f64 / peak as f64)
    }

    /// The value of `metric`, if the run measured it.
    pub fn get(&self, metric: Metric) -> Option<f64> {
        self.0
            .iter()
            .find(|entry| entry.0 == metric)
            .map(|entry| entry.1)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &(metric, name) in NAMES {
            if let Some(value) = self.get(metric) {
                writeln!(f, "{name} {value:.4}")?;
            }
        }
        Ok(())
    }
}

impl FromStr for Report {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Report> {
        let entry = |line: &str| {
            let (name, value) = line.split_once(' ')?;
            let known = NAMES.iter().find(|known| known.1 == name)?;
            Some((known.0, value.parse().ok()?))
        };
        anyhow::ensure!(!text.is_empty(), "it printed no measurement");
        text.lines()
            .map(|line| entry(line).with_context(|| format!("{line:?} is not a measurement")))
            .collect::<anyhow::Result<_>>()
            .map(Report)
    }
}

/// The median of `values`, unless there are none.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_takes_the_middle_or_the_mean_of_the_two_middles() {
        assert_eq!(median([]), None);
        assert_eq!(median([9.0, 1.0, 2.0]), Some(2.0));
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), Some(3.0));
    }

    #[test]
    fn a_printed_report_reads_back_and_other_text_does_not() {
        let report: Report = Report::burst(10, 100, 400, 200)
            .to_string()
            .parse()
            .unwrap();
        assert_eq!(report.get(Metric::BytesPerTask), Some(30.0));
        assert_eq!(report.get(Metric::RetainedPercent), Some(50.0));
        assert!("".parse::<Report>().is_err());
        assert!("ns/op fast".parse::<Report>().is_err());
    }
}
