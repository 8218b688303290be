//! The system calls of sockets. `linux` and `portable` offer the same names, and
//! `--cfg gopark_portable` chooses the second on Linux too.

#[cfg_attr(all(target_os = "linux", not(gopark_portable)), path = "linux.rs")]
#[cfg_attr(any(not(target_os = "linux"), gopark_portable), path = "portable.rs")]
mod os;
mod socket;

pub(crate) use os::{Flag, accept, recv_tcp, stream_socket};
pub(crate) use socket::{
    SEND_FLAGS, abstract_name, is_spent, recv, recv_vectored, send, send_vectored,
};
