//! Waiting for descriptors with `select`, whose timeout is in microseconds. That of `poll` is in
//! milliseconds, and macOS has no `ppoll`.

use std::ffi::c_ulong;
use std::ptr;
use std::time::Duration;

#[cfg(not(target_vendor = "apple"))]
use libc::select;

use crate::ground::sys::{check, require};

#[cfg(target_vendor = "apple")]
unsafe extern "C" {
    /// The usual one refuses descriptors from `FD_SETSIZE` up.
    #[link_name = "select$DARWIN_EXTSN"]
    fn select(
        count: libc::c_int,
        read: *mut libc::fd_set,
        write: *mut libc::fd_set,
        error: *mut libc::fd_set,
        timeout: *mut libc::timeval,
    ) -> libc::c_int;
}

/// A set is an array of these, of any length. Apple's are half as wide, but little-endian.
type Bits = c_ulong;
const WIDTH: usize = Bits::BITS as usize;

/// The longest that POSIX has every system accept.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(31 * 24 * 3600);

/// `poll(2)` for input, with a precise timeout. An interruption counts as a timeout.
pub(crate) fn poll(fds: &mut [libc::pollfd], timeout: Option<Duration>) {
    let place = |entry: &libc::pollfd| {
        let fd = usize::try_from(entry.fd).ok()?;
        Some((fd / WIDTH, (1 as Bits) << (fd % WIDTH)))
    };
    let count = fds.iter().fold(0, |count, entry| count.max(entry.fd + 1));
    let (mut small, mut large) = ([0; 1024 / WIDTH], Vec::new());
    let words = (count as usize).div_ceil(WIDTH);
    let set: &mut [Bits] = if words <= small.len() {
        &mut small
    } else {
        large.resize(words, 0);
        &mut large
    };
    for (word, bit) in fds.iter().filter_map(place) {
        set[word] |= bit;
    }

    let mut timeout = timeout.map(timeval);
    let timeout = timeout.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    let none = ptr::null_mut();
    // SAFETY: the set has `count` bits or more, and the timeout is null or valid.
    match check(unsafe { select(count, set.as_mut_ptr().cast(), none, none, timeout) }) {
        Ok(()) => {
            for entry in fds {
                let is_ready = place(entry).is_some_and(|(word, bit)| set[word] & bit != 0);
                entry.revents = if is_ready { libc::POLLIN } else { 0 };
            }
        }
        // Only `poll` tells which one has been closed.
        Err(error) if error.raw_os_error() == Some(libc::EBADF) => {
            // SAFETY: `fds` is valid for the call.
            unsafe { libc::poll(fds.as_mut_ptr(), fds.len() as libc::nfds_t, 0) };
        }
        Err(error) => require("select", &error),
    }
}

/// Rounds up, so that a sleeper never wakes just short of its deadline.
fn timeval(duration: Duration) -> libc::timeval {
    let duration = duration.min(LONGEST_TIMEOUT) + Duration::from_nanos(999);
    libc::timeval {
        tv_sec: duration.as_secs() as _,
        tv_usec: duration.subsec_micros() as _,
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Write, pipe};
    use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

    use super::*;
    use crate::ground::sys::poll_input;

    #[test]
    fn a_timeout_is_rounded_up_to_a_microsecond() {
        let parts = |nanos| {
            let time = timeval(Duration::from_nanos(nanos));
            (time.tv_sec, time.tv_usec)
        };
        let rounded = [0, 1, 200_000, 999_999_001, u64::MAX].map(parts);
        assert_eq!(rounded, [(0, 0), (0, 1), (0, 200), (1, 0), (2_678_400, 0)]);
    }

    #[test]
    fn descriptors_beyond_fd_setsize_are_watched() {
        const HIGH: libc::c_int = 1100;
        let ((quiet, _writer), (low, mut writer)) = (pipe().unwrap(), pipe().unwrap());
        // SAFETY: the limit is valid for both calls, and `fcntl` returns a new descriptor.
        let high = unsafe {
            let mut limit: libc::rlimit = std::mem::zeroed();
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
            limit.rlim_cur = limit.rlim_cur.max(2048);
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
            let high = libc::fcntl(low.as_raw_fd(), libc::F_DUPFD_CLOEXEC, HIGH);
            assert!(high >= HIGH);
            OwnedFd::from_raw_fd(high)
        };
        let fds = [quiet.as_raw_fd(), -1, low.as_raw_fd(), high.as_raw_fd()];
        let ready = || {
            let mut fds = fds.map(poll_input);
            poll(&mut fds, Some(Duration::from_micros(100)));
            fds.map(|entry| entry.revents != 0)
        };
        assert_eq!(ready(), [false; 4]);
        writer.write_all(&[0]).unwrap();
        assert_eq!(ready(), [false, false, true, true]);
    }
}
