//! The runtime as its users see it: goroutines, channels, the monitor, panics, stacks, shutdown.

mod async_channels;
mod bounds;
mod bursts;
mod channels;
mod deadlock;
mod inspection;
mod locals;
mod monitor;
mod panics;
mod scheduling;
mod scopes;
mod select;
mod select_operands;
mod settings;
mod shutdown;
mod spawning;
mod stacks;
mod support;
mod threads;
mod wait_queues;
