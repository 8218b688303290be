//! Socket calls that never block, whatever mode a duplicate has put the socket in, and never raise
//! `SIGPIPE`.

use std::ffi::c_int;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Deref;
use std::os::fd::AsFd;
use std::os::unix::net::SocketAddr;

use rustix::net::{self, RecvFlags, SendFlags};

/// On macOS and FreeBSD this is `MSG_NBIO`, which acts as the socket's own mode does. There
/// `MSG_DONTWAIT` also fails while another thread is in a call on the socket, and no edge need
/// follow. And macOS's `send` waits for room in spite of it.
const DONT_WAIT: c_int = std::cfg_select! {
    target_vendor = "apple" => 0x20000,
    target_os = "freebsd" => libc::MSG_NBIO,
    _ => libc::MSG_DONTWAIT,
};

const RECV_FLAGS: RecvFlags = RecvFlags::from_bits_retain(DONT_WAIT as u32);
pub(crate) const SEND_FLAGS: SendFlags =
    SendFlags::from_bits_retain((DONT_WAIT | libc::MSG_NOSIGNAL) as u32);

/// `IOV_MAX`. A call with more buffers fails, so the rest are left for the next one.
const MAX_BUFFERS: usize = 1024;

/// macOS refuses a longer call, where others transfer a part.
const MAX_BYTES: usize = std::cfg_select! {
    any(target_vendor = "apple", gopark_portable) => c_int::MAX as usize,
    _ => isize::MAX as usize,
};

/// If `bufs` are too long for one call, the first of them that is not empty.
fn sole_buffer(bufs: &[impl Deref<Target = [u8]>]) -> Option<usize> {
    let total = (bufs.iter()).fold(0, |total: usize, buf| total.saturating_add(buf.len()));
    (total > MAX_BYTES).then(|| bufs.iter().position(|buf| !buf.is_empty()))?
}

#[inline]
pub(crate) fn recv(socket: &impl AsFd, buf: &mut [u8]) -> io::Result<usize> {
    let len = buf.len().min(MAX_BYTES);
    Ok(net::recv(socket, &mut buf[..len], RECV_FLAGS)?.0)
}

#[inline]
pub(crate) fn send(socket: &impl AsFd, buf: &[u8]) -> io::Result<usize> {
    let len = buf.len().min(MAX_BYTES);
    Ok(net::send(socket, &buf[..len], SEND_FLAGS)?)
}

pub(crate) fn recv_vectored(socket: &impl AsFd, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
    let len = bufs.len().min(MAX_BUFFERS);
    if let Some(index) = sole_buffer(&bufs[..len]) {
        return recv(socket, &mut bufs[index]);
    }
    Ok(net::recvmsg(
        socket,
        &mut bufs[..len],
        &mut Default::default(),
        RECV_FLAGS,
    )?
    .bytes)
}

pub(crate) fn send_vectored(socket: &impl AsFd, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
    let bufs = &bufs[..bufs.len().min(MAX_BUFFERS)];
    if let Some(index) = sole_buffer(bufs) {
        return send(socket, &bufs[index]);
    }
    Ok(net::sendmsg(
        socket,
        bufs,
        &mut Default::default(),
        SEND_FLAGS,
    )?)
}

/// Whether a datagram socket is shut down for receiving, and has nothing left to receive.
#[cfg(target_os = "linux")]
pub(crate) fn is_spent(socket: &impl AsFd) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut entry = [PollFd::new(socket, PollFlags::RDHUP)];
    poll(&mut entry, Some(&Timespec::default())) == Ok(1)
        && entry[0].revents().contains(PollFlags::RDHUP)
        && net::recv(socket, &mut [0; 0], RECV_FLAGS | RecvFlags::PEEK).is_err()
}

/// Elsewhere a receive on such a socket returns nothing by itself.
#[cfg(not(target_os = "linux"))]
pub(crate) fn is_spent(_: &impl AsFd) -> bool {
    false
}

#[cfg(target_os = "linux")]
pub(crate) fn abstract_name(address: &SocketAddr) -> Option<&[u8]> {
    std::os::linux::net::SocketAddrExt::as_abstract_name(address)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn abstract_name(_: &SocketAddr) -> Option<&[u8]> {
    None
}
