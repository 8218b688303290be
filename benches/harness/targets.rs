//! gopark's targets, and the tally of those that a report meets and misses.

use crate::table::number;
use gopark_benches::Row;
use std::fmt;

/// The geometric mean of gopark's time over Go's.
pub const MEAN_OF_GO: f64 = 1.0 / 3.0;
/// Time per operation with ten times the tasks, over that with the usual number.
pub const GROWTH: f64 = 2.0;
/// What trace hooks add while nothing records.
pub const TRACE_OFF_PERCENT: f64 = 2.0;
/// What recording adds for each event.
pub const RECORDING_NANOS: f64 = 50.0;
pub const PARKED_BYTES: f64 = 5120.0;
pub const UNSTARTED_BYTES: f64 = 256.0;
pub const RETAINED_PERCENT: f64 = 15.0;
pub const SHORT_SLEEP_MICROS: f64 = 200.0;
pub const BUSY_SLEEP_OF_GO: f64 = 0.5;
pub const IDLE_CPU_PERCENT: f64 = 0.1;
pub const DEEP_STACK_BYTES: f64 = 8000.0;
pub const BURST_DELAY_MILLIS: f64 = 100.0;

/// gopark's time over Go's, for an everyday row. For `light-load` it is processor time.
pub fn everyday(row: Row) -> Option<f64> {
    Some(match row {
        Row::Blocked => 0.5,
        Row::Stages | Row::Barrier => 0.6,
        Row::ColdBurst | Row::Locked => 0.7,
        Row::WorkerPool | Row::MapWrites | Row::LightLoad => 0.8,
        Row::OneConnection => 0.85,
        Row::TimerReset => 0.9,
        Row::ReadLock => 1.0,
        _ => return None,
    })
}

#[derive(Default)]
pub struct Verdict {
    checked: usize,
    missed: Vec<String>,
    /// The gopark runs that gave no figure.
    failures: Vec<String>,
}

impl Verdict {
    /// Checks `value` against its limit, if both were measured.
    pub fn at_most(&mut self, what: &str, value: Option<f64>, limit: Option<f64>) {
        let Some((value, limit)) = value.zip(limit) else {
            return;
        };
        self.checked += 1;
        if value > limit {
            self.missed
                .push(format!("{what}: {}, over {}", number(value), number(limit)));
        }
    }

    pub fn fail(&mut self, what: String) {
        if !self.failures.contains(&what) {
            self.failures.push(what);
        }
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let met = self.checked - self.missed.len();
        writeln!(
            f,
            "## Targets\n\n{met} met of the {} that this run could check.",
            self.checked
        )?;
        for (title, items) in [
            ("Missed", &self.missed),
            ("gopark gave no figure", &self.failures),
        ] {
            if !items.is_empty() {
                writeln!(f, "\n{title}:\n")?;
                items.iter().try_for_each(|item| writeln!(f, "- {item}"))?;
            }
        }
        Ok(())
    }
}

/// The geometric mean of `ratios`, unless there are none.
pub fn geometric_mean(ratios: &[f64]) -> Option<f64> {
    let logs: f64 = ratios.iter().map(|ratio| ratio.ln()).sum();
    (!ratios.is_empty()).then(|| (logs / ratios.len() as f64).exp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_without_a_figure_is_neither_met_nor_missed() {
        let mut verdict = Verdict::default();
        verdict.at_most("met", Some(1.0), Some(1.0));
        verdict.at_most("slow", Some(2.0), Some(1.0));
        verdict.at_most("absent", None, Some(1.0));
        let text = verdict.to_string();
        assert!(
            text.contains("1 met of the 2") && text.contains("- slow: 2.00, over 1.00"),
            "{text}"
        );
    }

    #[test]
    fn the_mean_is_geometric() {
        assert!((geometric_mean(&[0.125, 2.0]).unwrap() - 0.5).abs() < 1e-9);
        assert_eq!(geometric_mean(&[]), None);
    }
}
