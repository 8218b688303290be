//! The system calls of sockets and signals. `linux` and `portable` offer the same names.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod os;
mod socket;

pub(crate) use os::{abstract_name, accept, errno, event_counter, recv_tcp, stream_socket};
pub(crate) use socket::{is_spent, recv, recv_vectored, send, send_vectored};
