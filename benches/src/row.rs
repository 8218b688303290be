//! The rows and their sizes. README.md describes each one's shape.

use std::{fmt, str::FromStr};

/// How large a run is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Size {
    /// How many goroutines, connections or rooms share the work.
    pub tasks: u64,
    /// How many operations they do between them.
    pub ops: u64,
}

macro_rules! rows {
    ($($row:ident $name:literal $tasks:literal $ops:literal,)*) => {
        /// One workload.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Row {
            $(#[doc = concat!("The `", $name, "` row.")] $row,)*
        }

        impl Row {
            /// Every row.
            pub const ALL: &[Row] = &[$(Row::$row),*];

            /// The name used on command lines and in tables.
            pub fn name(self) -> &'static str {
                match self {
                    $(Row::$row => $name,)*
                }
            }

            /// The size at which the row is reported.
            pub fn size(self) -> Size {
                match self {
                    $(Row::$row => Size { tasks: $tasks, ops: $ops },)*
                }
            }
        }
    };
}

rows! {
    //          name           tasks      operations
    Spawn       "spawn"        1_000_000  1_000_000,
    Skynet      "skynet"       1_000_000  1_000_000,
    Yield       "yield"        100        3_000_000,
    PingPong    "pingpong"     2          2_000_000,
    Mpmc        "mpmc"         4          10_000_000,
    Select      "select"       4          3_000_000,
    Mutex       "mutex"        64         19_200_000,
    MutexPark   "mutex-park"   64         1_280_000,
    RwMutex     "rwmutex"      8          28_000_000,
    Cond        "cond"         2          3_000_000,
    Map         "map"          8          24_000_000,
    Pool        "pool"         8          48_000_000,
    Context     "context"      8          1_000_000,
    Timers      "timers"       10_000     1_000_000,
    Echo        "echo"         100        60_000,
    MapNewKeys  "map-new-keys" 8          1_000_000,
    Stages      "stages"       2          20_000,
    Barrier     "barrier"      2          15_000,
    WorkerPool  "worker-pool"  4          300_000,
    ColdBurst   "cold-burst"   100_000    100_000,
    TimerReset  "timer-reset"  1_000      2_000_000,
    ReadLock    "read-lock"    8          6_000_000,
    MapWrites   "map-writes"   8          4_000_000,
    Blocked     "blocked"      200        5_000,
    Locked      "locked"       2          10_000,
    OneConnection "one-connection" 1      20_000,
    LightLoad   "light-load"   1          300,
    Pipeline    "pipeline"     4          400_000,
    Chat        "chat"         20         4_000_000,
    Cache       "cache"        64         1_920_000,
    Parked      "parked"       1_000_000  1_000_000,
    Unstarted   "unstarted"    1_000_000  1_000_000,
    DeepStack   "deep-stack"   20_000     20_000,
    ShortSleep  "short-sleep"  1          400,
    BusySleep   "busy-sleep"   4          40,
    BlockedBurst "blocked-burst" 2_000    2_000,
    BlockingBurst "blocking-burst" 2_000  2_000,
    Idle        "idle"         100        100,
    Http        "http"         64         64,
}

impl Row {
    /// Whether the row's shape allows another number of tasks.
    pub fn scales(self) -> bool {
        !matches!(
            self,
            Row::PingPong | Row::Select | Row::Cond | Row::Stages | Row::Locked | Row::ShortSleep
        )
    }
}

impl Size {
    /// `factor` times the tasks, sharing the same work unless that leaves a task with none.
    pub fn scaled(self, factor: u64) -> Size {
        let tasks = self.tasks.saturating_mul(factor);
        Size {
            tasks,
            ops: self.ops.max(tasks),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Row {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> anyhow::Result<Row> {
        let found = Row::ALL.iter().find(|row| row.name() == name);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = Row::ALL.iter().map(|row| row.name()).collect();
            anyhow::anyhow!(
                "no row is called {name:?}; choose from {}",
                names.join(", ")
            )
        })
    }
}
