//! Builds the gopark, Go, tokio and may programs, runs them in turn and prints a Markdown report.
//!
//! The report goes to standard output and progress to standard error.

mod chart;
mod child;
mod groups;
mod machine;
mod measure;
mod options;
mod report;
mod sides;
mod table;
mod targets;
mod wrk;

use anyhow::{Context, ensure};
use options::Options;

fn main() -> anyhow::Result<()> {
    let options = Options::from_args()?;
    let programs = sides::Programs::prepare(&options)?;
    if options.build_only {
        return Ok(());
    }
    println!("{}", machine::describe(&programs));

    let mut report =
        report::Reporter::new(&options, measure::Bench::new(&programs, options.timeout));
    for &group in &options.groups {
        println!("{}", report.section(group));
    }
    print!("{}", report.verdict);

    if let Some(path) = &options.chart {
        ensure!(
            !report.ratios.is_empty(),
            "no chart: it needs throughput rows on Go and one more side"
        );
        std::fs::write(path, chart::draw(&report.ratios, options.procs))
            .with_context(|| format!("cannot write the chart to {}", path.display()))?;
    }
    ensure!(
        !report.verdict.has_failures(),
        "a gopark run failed or timed out"
    );
    Ok(())
}
