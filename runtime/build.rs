//! Chooses how stacks are switched: see `src/sched/goroutine/context.rs`.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(gopark_own_switch)");
    let is = |name, value| env::var(name).is_ok_and(|found| found == value);
    // A sanitizer must be told of each switch, which corosensei can do. Stable Rust has no `cfg`
    // for one.
    if is("CARGO_CFG_TARGET_OS", "linux")
        && is("CARGO_CFG_TARGET_ARCH", "x86_64")
        && is("CARGO_CFG_TARGET_POINTER_WIDTH", "64")
        && env::var_os("CARGO_CFG_GOPARK_PORTABLE").is_none()
        && env::var_os("CARGO_CFG_SANITIZE").is_none()
    {
        println!("cargo::rustc-cfg=gopark_own_switch");
    }
}
