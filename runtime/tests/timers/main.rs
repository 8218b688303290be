//! `after`, `after_func`, `Timer` and `Ticker`.
//!
//! What depends on exact times runs on the virtual clock. On the real one, tests check only that
//! nothing comes early, and that everything comes.

mod after_func;
mod channel;
mod lifetime;
mod pushed_back;
mod ticker;

use std::time::Duration;

use gopark_runtime::synctest;
use gopark_testkit::{on_procs, watchdog};

const MICROSECOND: Duration = Duration::from_micros(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn on_virtual_clock(f: impl FnOnce() + Send + 'static) {
    watchdog(|| synctest::run(f));
}

/// Runs `f` on a plain thread, and in goroutines on 1, 2 and 8 Ps.
fn on_real_clock(f: fn()) {
    watchdog(f);
    on_procs(f);
}
