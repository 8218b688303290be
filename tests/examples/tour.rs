//! The `tour` example.

use std::process::Command;

use gopark_testkit::{Outcome, example};

#[cfg(target_os = "linux")]
use crate::number_in;

fn tour(size: &str, env: &[(&str, &str)]) -> Outcome {
    Outcome::of(
        Command::new(example("tour"))
            .arg(size)
            .envs(env.iter().copied()),
    )
}

#[track_caller]
fn line<'a>(outcome: &'a Outcome, stop: &str) -> &'a str {
    let mut lines = outcome.stdout.lines();
    let line = lines.find(|line| line.starts_with(stop));
    line.unwrap_or_else(|| panic!("no line for {stop} in {outcome:#?}"))
}

#[test]
fn every_stop_reports_its_result_and_a_timing() {
    for procs in ["1", "2", "8"] {
        let outcome = tour("2000", &[("GOPARK_PROCS", procs)]);
        outcome.assert_success();
        assert_eq!(outcome.stderr, "");
        assert!(line(&outcome, "gopark").ends_with(procs));
        for (stop, result) in [
            ("go!", "2000 goroutines returned a sum of 2001000"),
            ("channel", "2000 round trips"),
            ("select!", "4000 values merged"),
            ("mutex", "128000 increments by 64 goroutines"),
            ("park", "2000 goroutines wait"),
            ("wake", "2000 goroutines woken"),
        ] {
            let line = line(&outcome, stop);
            assert!(line.contains(result) && line.ends_with("ns each"), "{line}");
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn it_parks_them_all_when_guards_cost_mappings() {
    const WANTED: u64 = 40_000;
    let outcome = tour(&WANTED.to_string(), &[("GOPARK_STACK_GUARD", "mprotect")]);
    outcome.assert_success();
    assert_eq!(outcome.stderr, "");
    for stop in ["park", "wake"] {
        assert_eq!(number_in(line(&outcome, stop)), WANTED);
    }
}

#[test]
fn bad_settings_are_named() {
    for (size, procs, named) in [
        ("0", "2", "GOROUTINES"),
        ("many", "2", "GOROUTINES"),
        ("10", "some", "GOPARK_PROCS"),
    ] {
        let outcome = tour(size, &[("GOPARK_PROCS", procs)]);
        assert!(!outcome.status.success() && outcome.stderr.contains(named));
        assert_eq!(outcome.stdout, "");
    }
}
