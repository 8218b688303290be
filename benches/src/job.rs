//! The command line of a side's program.

use crate::{Row, Size, process};
use anyhow::{Context, ensure};
use lexopt::prelude::*;
use std::num::{NonZeroU64, NonZeroUsize};

/// The exit status of a side that cannot express the row that it was asked for.
pub const NO_SUCH_ROW: i32 = 3;

const USAGE: &str = "usage: PROGRAM ROW [--procs N] [--tasks N] [--ops N] [--record]";

/// One run of one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Job {
    /// What to run.
    pub row: Row,
    /// How many Ps or worker threads to run it on.
    pub procs: usize,
    /// How large to make it.
    pub size: Size,
    /// Whether to record a trace meanwhile. Only the gopark side does.
    pub record: bool,
}

impl Job {
    /// Reads the job from the command line and readies the process for it, or exits with the usage.
    pub fn from_args() -> Job {
        process::raise_descriptor_limit();
        Job::parse().unwrap_or_else(|error| {
            eprintln!("{error}\n{USAGE}");
            std::process::exit(2)
        })
    }

    fn parse() -> anyhow::Result<Job> {
        let (mut row, mut procs, mut tasks, mut ops) = (None, 2, None, None);
        let mut record = false;
        let mut parser = lexopt::Parser::from_env();
        while let Some(arg) = parser.next()? {
            match arg {
                Long("procs") => procs = parser.value()?.parse::<NonZeroUsize>()?.get(),
                Long("tasks") => tasks = Some(parser.value()?.parse::<NonZeroU64>()?.get()),
                Long("ops") => ops = Some(parser.value()?.parse::<NonZeroU64>()?.get()),
                Long("record") => record = true,
                Value(name) if row.is_none() => row = Some(name.string()?.parse::<Row>()?),
                _ => return Err(arg.unexpected().into()),
            }
        }
        let row = row.context("name a row")?;
        let usual = row.size();
        let tasks = tasks.unwrap_or(usual.tasks);
        let ops = ops.unwrap_or(usual.ops.max(tasks));
        ensure!(
            ops >= tasks,
            "--ops must be at least the number of tasks, {tasks}"
        );
        ensure!(
            row.scales() || tasks == usual.tasks,
            "{row} always has {} tasks",
            usual.tasks
        );
        ensure!(
            row != Row::Skynet || 10u64.pow(tasks.ilog10()) == tasks,
            "skynet's --tasks must be a power of ten"
        );
        Ok(Job {
            row,
            procs,
            size: Size { tasks, ops },
            record,
        })
    }

    /// The command line that asks a side for this job.
    pub fn to_args(self) -> Vec<String> {
        let mut args = vec![
            self.row.to_string(),
            format!("--procs={}", self.procs),
            format!("--tasks={}", self.size.tasks),
            format!("--ops={}", self.size.ops),
        ];
        args.extend(self.record.then(|| "--record".into()));
        args
    }

    /// The number of tasks, and how many operations fall to each.
    pub fn split(self) -> (u64, u64) {
        (self.size.tasks, self.size.ops / self.size.tasks)
    }

    /// Exits because this side does not have the row.
    pub fn decline(self) -> ! {
        println!("this side has no {} row", self.row);
        std::process::exit(NO_SUCH_ROW)
    }
}
