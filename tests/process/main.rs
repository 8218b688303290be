//! gopark in a real process: forks, signal masks, profilers, limits and system-call filters. Every
//! case runs in a child process, which alone gets its limit or filter.

#![cfg(target_os = "linux")]

mod filters;
mod fork;
mod handlers;
mod inherited;
mod limits;
mod mappings;
mod masks;
mod no_proc;
// Only the switch of our own, which the portable path lacks, can be unwound at every instruction.
#[cfg(not(gopark_portable))]
mod profilers;
mod support;
mod trimming;
