//! Limits on address space and on locked memory.

use gopark::{Runtime, go};
use gopark_testkit::{in_child, isolated, runtime};
use rlimit::Resource;

use crate::support::{Fork, assert_mentions, set_limit};

const MIB: u64 = 1 << 20;

fn address_space() -> u64 {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
    // SAFETY: `sysconf` has no preconditions.
    pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64
}

#[test]
fn a_runtime_runs_in_256_mib_of_address_space() {
    for procs in [1, 2, 8] {
        isolated(|| {
            set_limit(Resource::AS, 256 * MIB);
            let sum = runtime(procs).run(|| {
                let tasks: Vec<_> = (0..100).map(|_| go!(|| 1)).collect();
                tasks.into_iter().map(|t| t.join().unwrap()).sum::<u32>()
            });
            assert_eq!(sum, 100);
        });
    }
}

/// Each limit is met at another step: the monitor's thread, the first worker's, the main stack.
#[test]
fn under_any_smaller_limit_it_runs_or_says_why_not() {
    let outcome = in_child(|| {
        for spare in (1..=40).chain([64, 96, 128]) {
            let fork = Fork::start(|| {
                set_limit(Resource::AS, address_space() + spare * MIB);
                // SAFETY: no goroutine keeps thread-local state.
                match unsafe { Runtime::builder().procs(2).build() } {
                    Ok(runtime) => runtime.run(|| ()),
                    Err(error) => panic!("{error}"),
                }
            });
            eprintln!("ended with {}, {spare} MiB spare\n===", fork.wait());
        }
    });
    outcome.assert_success();
    let reports: Vec<_> = outcome.stderr.split_terminator("===\n").collect();
    let ran = |report: &str| report.contains("exit status: 0");
    for report in reports.iter().filter(|report| !ran(report)) {
        assert!(!report.contains("SIGALRM"), "{report}");
        assert_mentions(report, &["ulimit -v"]);
    }
    assert!(!ran(reports[0]) && ran(reports[reports.len() - 1]));
}
