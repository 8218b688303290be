//! Runs the examples and checks what they print.

mod buggy_service;
mod checksum;
mod short;
mod tour;

use std::process::{Command, Output, Stdio};

use gopark_testkit::{example, watchdog};

/// Runs `command` to its end, capturing standard error.
fn finish(command: &mut Command) -> Output {
    let command = command.stdin(Stdio::null()).stderr(Stdio::piped());
    let child = command.spawn().unwrap();
    watchdog(|| child.wait_with_output().unwrap())
}

/// What an example prints. It must succeed, with no complaint.
fn lines_of(name: &str, env: &[(&str, &str)]) -> Vec<String> {
    let mut command = Command::new(example(name));
    let output = finish(command.envs(env.iter().copied()).stdout(Stdio::piped()));
    assert!(output.status.success(), "{output:?}");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let stdout = String::from_utf8(output.stdout).unwrap();
    stdout.lines().map(str::to_owned).collect()
}

/// The first word of `line` that is a whole number.
fn number_in(line: &str) -> u64 {
    let number = line.split_whitespace().find_map(|word| word.parse().ok());
    number.unwrap_or_else(|| panic!("no number in {line:?}"))
}
