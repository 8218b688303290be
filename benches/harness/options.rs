//! The harness's command line.

use crate::{groups::Group, sides::Side};
use anyhow::{Context, anyhow, ensure};
use gopark_benches::Row;
use lexopt::prelude::*;
use std::{
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

const HELP: &str = "\
usage: cargo run --release -p gopark-benches -- [OPTIONS]

  --groups A,B   throughput, everyday, programs, memory, latency, scale, procs, tracing,
                 recording, http (default: all)
  --rows A,B     only these rows; without --groups, each in the first group that has it
  --sides A,B    gopark, go, tokio, may (default: all)
  --runs N       runs per figure (default: 5; 3 in the slow groups)
  --procs N      Ps or worker threads on every side (default: 2)
  --scale N      N times the goroutines, timers or waiters, at the same total work
  --timeout S    seconds after which a run is killed (default: 60; 5 for busy-sleep)
  --chart PATH   draw the throughput ratios as SVG
  --build-only   build the programs and stop
  --no-build     run the programs as they were last built
  --list         list the rows and their sizes";

/// What the user asked for.
pub struct Options {
    pub groups: Vec<Group>,
    pub rows: Vec<Row>,
    pub sides: Vec<Side>,
    pub runs: Option<usize>,
    pub procs: usize,
    pub scale: u64,
    pub timeout: Option<Duration>,
    pub chart: Option<PathBuf>,
    pub build_only: bool,
    pub no_build: bool,
}

impl Options {
    pub fn from_args() -> anyhow::Result<Options> {
        Options::parse(lexopt::Parser::from_env()).map_err(|error| anyhow!("{error}\n\n{HELP}"))
    }

    fn parse(mut parser: lexopt::Parser) -> anyhow::Result<Options> {
        let mut options = Options {
            groups: Vec::new(),
            rows: Vec::new(),
            sides: Side::COMPARED.to_vec(),
            runs: None,
            procs: 2,
            scale: 1,
            timeout: None,
            chart: None,
            build_only: false,
            no_build: false,
        };
        while let Some(arg) = parser.next()? {
            match arg {
                Long("groups") => options.groups = choose(&mut parser, Group::ALL, Group::name)?,
                Long("rows") => options.rows = choose(&mut parser, Row::ALL, Row::name)?,
                Long("sides") => options.sides = choose(&mut parser, &Side::COMPARED, Side::name)?,
                Long("runs") => options.runs = Some(parser.value()?.parse::<NonZeroUsize>()?.get()),
                Long("procs") => options.procs = parser.value()?.parse::<NonZeroUsize>()?.get(),
                Long("scale") => {
                    options.scale = parser.value()?.parse::<NonZeroU32>()?.get().into()
                }
                Long("timeout") => {
                    let seconds = parser.value()?.parse::<NonZeroU32>()?.get();
                    options.timeout = Some(Duration::from_secs(seconds.into()));
                }
                Long("chart") => options.chart = Some(parser.value()?.into()),
                Long("build-only") => options.build_only = true,
                Long("no-build") => options.no_build = true,
                Long("list") => exit_with(&list_rows()),
                Long("help") | Short('h') => exit_with(HELP),
                _ => return Err(arg.unexpected().into()),
            }
        }
        options.fill_in_selection()?;
        // Found out now, rather than after minutes of runs.
        let folder = options.chart.as_deref().and_then(|path| path.parent());
        if let Some(folder) = folder.filter(|folder| !folder.as_os_str().is_empty()) {
            ensure!(
                folder.is_dir(),
                "the chart's folder, {}, does not exist",
                folder.display()
            );
        }
        Ok(options)
    }

    fn fill_in_selection(&mut self) -> anyhow::Result<()> {
        if self.rows.is_empty() {
            self.rows = Row::ALL.to_vec();
            if self.groups.is_empty() {
                self.groups = Group::ALL.to_vec();
            }
        } else if self.groups.is_empty() {
            let is_home = |group: &Group| self.rows.iter().any(|&row| Group::home(row) == *group);
            self.groups = Group::ALL.iter().copied().filter(is_home).collect();
        }
        self.groups
            .retain(|group| group.rows().iter().any(|row| self.rows.contains(row)));
        ensure!(
            !self.groups.is_empty(),
            "none of those groups has any of those rows"
        );
        Ok(())
    }
}

/// Picks from `all` the items named in a comma-separated value.
fn choose<T: Copy>(
    parser: &mut lexopt::Parser,
    all: &[T],
    name: fn(T) -> &'static str,
) -> anyhow::Result<Vec<T>> {
    let value = parser.value()?.string()?;
    let names: Vec<_> = all.iter().map(|&item| name(item)).collect();
    let position = |wanted: &str| {
        let found = names
            .iter()
            .position(|name| name.eq_ignore_ascii_case(wanted));
        found.with_context(|| format!("{wanted:?} is not one of {}", names.join(", ")))
    };
    let chosen: std::collections::BTreeSet<_> =
        value.split(',').map(position).collect::<Result<_, _>>()?;
    Ok(chosen.into_iter().map(|index| all[index]).collect())
}

fn list_rows() -> String {
    let line = |&row: &Row| {
        let (group, size) = (Group::home(row).name(), row.size());
        format!(
            "{group:<11} {row:<13} --tasks {:<8} --ops {}",
            size.tasks, size.ops
        )
    };
    Row::ALL.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn exit_with(text: &str) -> ! {
    println!("{text}");
    std::process::exit(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> anyhow::Result<Options> {
        Options::parse(lexopt::Parser::from_args(line.split_whitespace()))
    }

    #[test]
    fn rows_alone_select_only_their_own_groups() {
        assert_eq!(
            parse("--rows idle,spawn").unwrap().groups,
            [Group::Throughput, Group::Latency]
        );
        assert_eq!(
            parse("--rows spawn --groups scale").unwrap().groups,
            [Group::Scale]
        );
        assert_eq!(parse("").unwrap().groups, Group::ALL);
    }

    #[test]
    fn bad_options_are_refused() {
        for line in [
            "--rows spwan",
            "--runs 0",
            "--rows idle --groups http",
            "--chart no/such/a.svg",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
