//! loom models of gopark's protocols. `.ci/loom` runs them; an ordinary build finds nothing here.
//!
//! No model restates an algorithm. Each calls the production code, built over the model side of
//! the runtime's `shim`, and those with a `ModelRuntime` run the real worker loop and real goroutines.
//!
//! A model fails if an assertion does, if all its threads sleep for good, or if two accesses to a
//! `Plain` value are not ordered.
#![cfg(all(test, gopark_loom))]

mod affinity;
mod channel;
mod context;
mod futures;
mod handoff;
mod join;
mod lock_context;
mod map;
mod mutex;
mod notify_list;
mod park;
mod poller;
mod pool;
mod rw_mutex;
mod select;
mod semaphore;
mod shutdown;
mod stacks;
mod support;
mod timers;
mod wait_group;
mod workers;
