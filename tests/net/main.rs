//! Sockets, other descriptors and signals, and the example servers. All traffic is on loopback.

mod close;
mod connect;
mod datagrams;
mod deadlines;
mod failures;
mod http_server;
mod kv_server;
mod like_std;
mod pipe;
mod pollable;
mod progress;
mod resolver;
mod runtimes;
mod server;
mod signals;
mod streams;
mod support;
