//! What the kernel knows about this process.

use std::time::{Duration, Instant};

/// Resident memory plus page tables, in bytes.
pub fn memory() -> u64 {
    let status =
        std::fs::read_to_string("/proc/self/status").expect("this row needs Linux's /proc");
    let kibibytes = |field: &str| -> u64 {
        let rest = status.lines().find_map(|line| line.strip_prefix(field));
        rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok())
            .unwrap_or_else(|| panic!("/proc/self/status has no {field}"))
    };
    1024 * (kibibytes("VmRSS:") + kibibytes("VmPTE:"))
}

/// Measures a stretch of time, and the processor time that all threads of the process use in it.
#[derive(Clone, Copy, Debug)]
pub struct Stopwatch {
    wall: Instant,
    cpu: Duration,
}

impl Stopwatch {
    /// Begins the stretch.
    pub fn start() -> Stopwatch {
        Stopwatch {
            wall: Instant::now(),
            cpu: cpu_time(),
        }
    }

    /// The wall time and the processor time so far.
    pub(crate) fn read(self) -> (Duration, Duration) {
        (self.wall.elapsed(), cpu_time() - self.cpu)
    }
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is valid for writes.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "cannot read the process's CPU clock");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Does what Go does at start-up. If it fails, the row that runs out of descriptors says so.
pub(crate) fn raise_descriptor_limit() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is valid for reads and writes.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
