//! Measures each group, lays it out as a table and holds gopark to its targets.

use crate::{
    chart::Ratios,
    child::Failure,
    groups::{Group, HEADLINE},
    measure::{Bench, Case, Figure},
    options::Options,
    sides::Side,
    table::{Table, cell, count, number, ratio, ratio_cell},
    targets::{self, Verdict, geometric_mean},
    wrk,
};
use gopark_benches::{Job, Metric, Row, Size};

/// A report in the making.
pub struct Reporter<'a> {
    options: &'a Options,
    bench: Bench<'a>,
    /// Runs per figure in the group at hand.
    runs: usize,
    pub verdict: Verdict,
    /// The throughput table, for the chart.
    pub ratios: Vec<Ratios>,
}

impl<'a> Reporter<'a> {
    pub fn new(options: &'a Options, bench: Bench<'a>) -> Reporter<'a> {
        Reporter {
            options,
            bench,
            runs: 0,
            verdict: Verdict::default(),
            ratios: Vec::new(),
        }
    }

    /// Measures a group and returns its Markdown.
    pub fn section(&mut self, group: Group) -> String {
        self.runs = self.options.runs.unwrap_or(group.usual_runs());
        let chosen = group
            .rows()
            .iter()
            .filter(|row| self.options.rows.contains(row));
        let jobs: Vec<Job> = chosen.map(|&row| self.job(row)).collect();
        let table = match group {
            Group::Throughput => self.throughput("Throughput", &jobs),
            Group::Everyday => self.throughput("Everyday programs", &jobs),
            Group::Programs => self.throughput("Programs of mixed shape", &jobs),
            Group::Memory => self.footprint("Memory", &jobs),
            Group::Latency => self.footprint("Sleeps and idling", &jobs),
            Group::Scale => self.scale(&jobs),
            Group::Procs => self.procs(&jobs),
            Group::Tracing => self.tracing(&jobs),
            Group::Recording => self.recording(&jobs),
            Group::Http if wrk::is_installed() => self.http(jobs[0]),
            Group::Http => return "## HTTP\n\nSkipped: `wrk` is not on the PATH. Install it to run this row.\n".into(),
        };
        table.to_string()
    }

    fn job(&self, row: Row) -> Job {
        let factor = if row.scales() { self.options.scale } else { 1 };
        Job {
            row,
            procs: self.options.procs,
            size: row.size().scaled(factor),
            record: false,
        }
    }

    /// Runs the cases interleaved and returns their medians.
    fn figures<const N: usize>(&mut self, cases: [Case; N], metric: Metric) -> [Figure; N] {
        self.bench.measure(&cases, self.runs);
        cases.map(|case| {
            let figure = self.bench.figure(case, metric);
            let ours = matches!(case.side, Side::Gopark | Side::NoTrace);
            if ours && matches!(figure, Err(Failure::TimedOut | Failure::Failed(_))) {
                self.verdict.fail(format!(
                    "`{}` {}",
                    case.job.to_args().join(" "),
                    cell(&figure)
                ));
            }
            figure
        })
    }

    fn caption(&self, what: &str) -> String {
        format!(
            "{what} Runs per median: {}. Workers: {}.",
            self.runs, self.options.procs
        )
    }

    fn throughput(&mut self, title: &str, jobs: &[Job]) -> Table {
        let header = [
            "Row",
            "gopark",
            "Go",
            "tokio",
            "may",
            "gopark / Go",
            "Processor time, gopark / Go",
        ];
        let caption = "Nanoseconds per operation: wall time, and processor time in brackets.";
        let mut table = Table::new(title, &self.caption(caption), &header);
        let (mut of_go, mut beside_mean) = (Vec::new(), Vec::new());
        for &job in jobs {
            let (row, cases) = (job.row, Side::COMPARED.map(|side| Case { side, job }));
            let wall = self.figures(cases, Metric::NanosPerOp);
            let cpu = self.figures(cases, Metric::CpuNanosPerOp);
            let mut line = vec![row.to_string()];
            line.extend(wall.iter().zip(&cpu).map(|(wall, cpu)| match cpu {
                Ok(cpu) => format!("{} ({})", cell(wall), number(*cpu)),
                Err(_) => cell(wall),
            }));
            line.extend([&wall, &cpu].map(|times| ratio_cell(ratio(&times[0], &times[1]))));

            // Its pauses set its wall time.
            let [gopark, go, tokio, may] = if row == Row::LightLoad { &cpu } else { &wall };
            let (is_headline, limit) = (HEADLINE.contains(&row), targets::everyday(row));
            let ahead = is_headline.then_some(1.0);
            let peers = [
                ("Go", go, limit.or(ahead)),
                ("tokio", tokio, ahead),
                ("may", may, ahead),
            ];
            for (name, peer, limit) in peers {
                (self.verdict).at_most(
                    &format!("{row}, gopark / {name}"),
                    ratio(gopark, peer),
                    limit,
                );
            }
            let bars = [gopark, tokio, may].map(|side| ratio(side, go));
            if (is_headline || limit.is_some()) && bars.iter().any(Option::is_some) {
                self.ratios.push(Ratios { row, of_go: bars });
            }
            if is_headline {
                table.push(line);
                of_go.extend(bars[0]);
            } else {
                beside_mean.push(line);
            }
        }
        if let Some(mean) = geometric_mean(&of_go) {
            let mut line = vec![String::new(); header.len()];
            line[0] = format!("**Geometric mean of {}**", of_go.len());
            line[5] = format!("**{mean:.2}**");
            table.push(line);
            let of_all = (of_go.len() == HEADLINE.len()).then_some(mean);
            self.verdict.at_most(
                "geometric mean, gopark / Go",
                of_all,
                Some(targets::MEAN_OF_GO),
            );
        }
        beside_mean.into_iter().for_each(|line| table.push(line));
        table
    }

    fn footprint(&mut self, title: &str, jobs: &[Job]) -> Table {
        let header = ["Measure", "gopark", "Go", "tokio", "may"];
        let mut table = Table::new(title, &self.caption("Lower is better."), &header);
        for &job in jobs {
            for (label, metric, limit) in footprint_lines(job) {
                let figures = self.figures(Side::COMPARED.map(|side| Case { side, job }), metric);
                let limit = match limit {
                    Limit::Fixed(limit) => Some(limit),
                    Limit::OfGo(share) => figures[1].clone().ok().map(|go| go * share),
                };
                self.verdict.at_most(&label, figures[0].clone().ok(), limit);
                table.push(
                    [label]
                        .into_iter()
                        .chain(figures.iter().map(cell))
                        .collect(),
                );
            }
        }
        table
    }

    fn scale(&mut self, jobs: &[Job]) -> Table {
        let header = [
            "Row",
            "Tasks",
            "gopark",
            "gopark, 10×",
            "Growth",
            "Go",
            "Go, 10×",
            "Growth",
        ];
        let caption = self.caption("Nanoseconds per operation, at the same total work.");
        let mut table = Table::new(
            "Ten times the goroutines, timers or waiters",
            &caption,
            &header,
        );
        for &job in jobs {
            let (mut few, mut many) = (job, job);
            // A row with one operation per task grows up to its usual size, to keep the work equal.
            if job.size.tasks == job.size.ops {
                few.size.tasks /= 10;
            } else {
                many.size = job.size.scaled(10);
            }
            let cases = [
                (Side::Gopark, few),
                (Side::Gopark, many),
                (Side::Go, few),
                (Side::Go, many),
            ];
            let figures = self.figures(
                cases.map(|(side, job)| Case { side, job }),
                Metric::NanosPerOp,
            );
            let mut line = vec![job.row.to_string(), count(few.size.tasks)];
            for pair in figures.chunks(2) {
                line.extend([
                    cell(&pair[0]),
                    cell(&pair[1]),
                    ratio_cell(ratio(&pair[1], &pair[0])),
                ]);
            }
            table.push(line);
            let what = format!("{}, growth at ten times the tasks", job.row);
            self.verdict.at_most(
                &what,
                ratio(&figures[1], &figures[0]),
                Some(targets::GROWTH),
            );
        }
        table
    }

    fn procs(&mut self, jobs: &[Job]) -> Table {
        const PROCS: [usize; 3] = [1, 2, 8];
        let columns = PROCS.map(|procs| {
            [
                format!("gopark, {procs} P"),
                format!("Go, {procs} P"),
                "Ratio".into(),
            ]
        });
        let header = [&["Row".to_owned()], columns.as_flattened()].concat();
        let caption = format!(
            "Nanoseconds per operation. Runs per median: at least {}.",
            self.runs
        );
        let mut table = Table::new("1, 2 and 8 Ps", &caption, &header);
        for &job in jobs {
            let mut line = vec![job.row.to_string()];
            for procs in PROCS {
                let cases = [Side::Gopark, Side::Go].map(|side| Case {
                    side,
                    job: Job { procs, ..job },
                });
                let [gopark, go] = self.figures(cases, Metric::NanosPerOp);
                line.extend([cell(&gopark), cell(&go), ratio_cell(ratio(&gopark, &go))]);
            }
            table.push(line);
        }
        table
    }

    fn tracing(&mut self, jobs: &[Job]) -> Table {
        let header = ["Row", "Hooks compiled out", "Hooks in, off", "Ratio"];
        let caption = format!(
            "Nanoseconds per operation. Runs per median: {}. Workers: 1.",
            self.runs
        );
        let mut table = Table::new("Tracing compiled in but off", &caption, &header);
        let mut ratios = Vec::new();
        for &job in jobs {
            // On more Ps, where goroutines happen to land moves a row by far more than the hooks do.
            let job = Job { procs: 1, ..job };
            let cases = [Side::NoTrace, Side::Gopark].map(|side| Case { side, job });
            cases.into_iter().for_each(|case| self.bench.forget(case));
            let [without, off] = self.figures(cases, Metric::NanosPerOp);
            ratios.extend(ratio(&off, &without));
            table.push(vec![
                job.row.to_string(),
                cell(&without),
                cell(&off),
                ratio_cell(ratio(&off, &without)),
            ]);
        }
        if let Some(mean) = geometric_mean(&ratios) {
            let label = format!("**Geometric mean of {}**", ratios.len());
            table.push(vec![
                label,
                String::new(),
                String::new(),
                format!("**{mean:.3}**"),
            ]);
            let percent = Some(100.0 * (mean - 1.0));
            self.verdict.at_most(
                "cost of tracing when off, %",
                percent,
                Some(targets::TRACE_OFF_PERCENT),
            );
        }
        table
    }

    fn recording(&mut self, jobs: &[Job]) -> Table {
        /// Few enough that every event fits in a recording of the default size.
        const OPS: u64 = 128_000;
        let header = [
            "Row",
            "Off",
            "Recording",
            "Events per operation",
            "Per event",
        ];
        let caption = format!(
            "Nanoseconds, without writing the file. Runs per median: {}. Workers: 1.",
            self.runs
        );
        let mut table = Table::new("Recording a trace", &caption, &header);
        for &job in jobs {
            let size = Size {
                tasks: job.size.tasks.min(OPS),
                ops: OPS,
            };
            // On one P, added wall-clock time is the whole cost.
            let cases = [false, true].map(|record| Case {
                side: Side::Gopark,
                job: Job {
                    procs: 1,
                    size,
                    record,
                    ..job
                },
            });
            let [off, on] = self.figures(cases, Metric::NanosPerOp);
            let events = self.bench.figure(cases[1], Metric::EventsPerOp);
            let added = on.clone().and_then(|on| Ok(on - off.clone()?));
            let per_event = ratio(&added, &events);
            let mut line = vec![job.row.to_string(), cell(&off), cell(&on), cell(&events)];
            line.push(per_event.map(number).unwrap_or_default());
            table.push(line);
            let what = format!("{}, ns per recorded event", job.row);
            self.verdict
                .at_most(&what, per_event, Some(targets::RECORDING_NANOS));
        }
        table
    }

    fn http(&mut self, job: Job) -> Table {
        let load = format!(
            "wrk on the same machine: 1 thread, {} connections, {} s.",
            job.size.tasks,
            wrk::SECONDS
        );
        let mut table = Table::new(
            "HTTP",
            &self.caption(&load),
            &["Measure", "gopark", "Go", "tokio", "may"],
        );
        for (label, metric) in [
            ("Requests per second", Metric::RequestsPerSecond),
            ("p99 latency, µs", Metric::P99Micros),
        ] {
            let figures = self.figures(Side::COMPARED.map(|side| Case { side, job }), metric);
            if metric == Metric::P99Micros {
                let of_tokio = ratio(&figures[0], &figures[2]);
                self.verdict
                    .at_most("HTTP p99, gopark / tokio", of_tokio, Some(1.0));
            }
            table.push(
                [label.into()]
                    .into_iter()
                    .chain(figures.iter().map(cell))
                    .collect(),
            );
        }
        table
    }
}

enum Limit {
    Fixed(f64),
    OfGo(f64),
}

/// The lines that a memory or latency row adds to its table.
fn footprint_lines(job: Job) -> Vec<(String, Metric, Limit)> {
    use {Limit::*, Metric::*, targets::*};
    let tasks = count(job.size.tasks);
    match job.row {
        Row::Parked => vec![
            (
                format!("Bytes per parked goroutine, at {tasks}"),
                BytesPerTask,
                Fixed(PARKED_BYTES),
            ),
            (
                "Memory 5 s after they end, % of peak".into(),
                RetainedPercent,
                Fixed(RETAINED_PERCENT),
            ),
        ],
        Row::Unstarted => vec![(
            "Bytes per unstarted goroutine".into(),
            BytesPerTask,
            Fixed(UNSTARTED_BYTES),
        )],
        Row::DeepStack => vec![(
            "Bytes per goroutine that once used 48 KiB of stack, after 3 s".into(),
            BytesPerTask,
            Fixed(DEEP_STACK_BYTES),
        )],
        Row::BlockedBurst => vec![(
            format!("Worst delay of a timer as {tasks} goroutines block, ms"),
            WorstDelayMillis,
            Fixed(BURST_DELAY_MILLIS),
        )],
        Row::BlockingBurst => vec![(
            "The same inside `blocking`, ms".into(),
            WorstDelayMillis,
            Fixed(BURST_DELAY_MILLIS),
        )],
        Row::ShortSleep => vec![(
            "A 50 µs sleep, µs".into(),
            SleepMicros,
            Fixed(SHORT_SLEEP_MICROS),
        )],
        Row::BusySleep => vec![(
            format!("A 1 ms sleep beside {tasks} endless loops, µs"),
            SleepMicros,
            OfGo(BUSY_SLEEP_OF_GO),
        )],
        Row::Idle => vec![(
            "CPU when idle, % of a core".into(),
            CpuPercent,
            Fixed(IDLE_CPU_PERCENT),
        )],
        row => unreachable!("{row} is in neither the memory nor the latency group"),
    }
}
