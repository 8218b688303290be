//! The tables of the report, and which rows each one has.

use gopark_benches::Row::{self, *};

/// The rows of the geometric mean, and then one that stands beside it.
const THROUGHPUT: &[Row] = &[
    Spawn, Skynet, Yield, PingPong, Mpmc, Select, Mutex, MutexPark, RwMutex, Cond, Map, Pool,
    Context, Timers, Echo, MapNewKeys,
];

/// The rows that the geometric mean and the per-row targets cover.
pub const HEADLINE: &[Row] = THROUGHPUT.split_last().unwrap().1;

/// One table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Throughput,
    Everyday,
    Programs,
    Memory,
    Latency,
    Scale,
    Procs,
    Tracing,
    Recording,
    Http,
}

impl Group {
    pub const ALL: &[Group] = &[
        Group::Throughput,
        Group::Everyday,
        Group::Programs,
        Group::Memory,
        Group::Latency,
        Group::Scale,
        Group::Procs,
        Group::Tracing,
        Group::Recording,
        Group::Http,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Group::Throughput => "throughput",
            Group::Everyday => "everyday",
            Group::Programs => "programs",
            Group::Memory => "memory",
            Group::Latency => "latency",
            Group::Scale => "scale",
            Group::Procs => "procs",
            Group::Tracing => "tracing",
            Group::Recording => "recording",
            Group::Http => "http",
        }
    }

    pub fn rows(self) -> &'static [Row] {
        match self {
            Group::Throughput => THROUGHPUT,
            Group::Everyday => &[
                Stages,
                Barrier,
                WorkerPool,
                ColdBurst,
                TimerReset,
                ReadLock,
                MapWrites,
                Blocked,
                Locked,
                OneConnection,
                LightLoad,
            ],
            Group::Programs => &[Pipeline, Chat, Cache],
            Group::Memory => &[Parked, Unstarted, DeepStack],
            Group::Latency => &[ShortSleep, BusySleep, BlockedBurst, BlockingBurst, Idle],
            Group::Scale => &[
                Spawn, Skynet, Yield, Mpmc, Mutex, MutexPark, RwMutex, Timers, Echo,
            ],
            Group::Procs => HEADLINE,
            Group::Tracing => &[Yield, PingPong, MutexPark, Cond],
            Group::Recording => &[Spawn, Yield, PingPong, MutexPark, Cond],
            Group::Http => &[Http],
        }
    }

    /// Fewer where runs are long or many, so that the whole report takes minutes.
    pub fn usual_runs(self) -> usize {
        match self {
            Group::Throughput
            | Group::Everyday
            | Group::Programs
            | Group::Tracing
            | Group::Recording => 5,
            Group::Memory | Group::Latency | Group::Scale | Group::Procs | Group::Http => 3,
        }
    }

    /// The first group that has `row`.
    pub fn home(row: Row) -> Group {
        *Group::ALL
            .iter()
            .find(|group| group.rows().contains(&row))
            .expect("every row has a group")
    }
}
