//! The versions and hardware that a report was made with.

use crate::{
    sides::{Programs, Side, output_of},
    table::Table,
};
use std::{fs, process::Command};

const LOCK_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../Cargo.lock");

pub fn describe(programs: &Programs) -> String {
    let mut table = Table::new("Setup", "", &["Item", "Version"]);
    let mut add = |item: &str, value: Option<String>| {
        table.push(vec![item.into(), value.unwrap_or_else(|| "unknown".into())]);
    };
    let arguments: String = std::env::args()
        .skip(1)
        .map(|argument| format!(" {argument}"))
        .collect();
    let separator = if arguments.is_empty() { "" } else { " --" };
    add(
        "Command",
        Some(format!(
            "`cargo run --release -p gopark-benches{separator}{arguments}`"
        )),
    );
    add("Processor", field("/proc/cpuinfo", "model name"));
    add(
        "Cores",
        std::thread::available_parallelism()
            .ok()
            .map(|cores| cores.to_string()),
    );
    add("Memory", memory());
    add("System", output_of(Command::new("uname").arg("-srm")));
    add("Rust", output_of(Command::new("rustc").arg("--version")));
    for &side in &programs.sides {
        match side {
            Side::Gopark | Side::Tokio | Side::May => add(side.name(), locked_version(side.name())),
            Side::Go => add(side.name(), programs.go_version.clone()),
            Side::NoTrace => {}
        }
    }
    table.to_string()
}

fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

fn memory() -> Option<String> {
    let kibibytes: f64 = field("/proc/meminfo", "MemTotal")?
        .strip_suffix(" kB")?
        .parse()
        .ok()?;
    Some(format!("{:.0} GiB", kibibytes / (1024.0 * 1024.0)))
}

fn locked_version(package: &str) -> Option<String> {
    let lock = fs::read_to_string(LOCK_FILE).ok()?;
    let (_, rest) = lock.split_once(&format!("name = \"{package}\"\nversion = \""))?;
    Some(rest.split_once('"')?.0.to_owned())
}
