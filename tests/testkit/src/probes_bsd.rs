//! What the kernel knows of this process, on macOS and FreeBSD.

use std::{mem, process};

/// How many descriptors the process has open, of the first 65,536.
pub fn descriptor_count() -> usize {
    // SAFETY: it only reads a descriptor's flags.
    let is_open = |&fd: &libc::c_int| unsafe { libc::fcntl(fd, libc::F_GETFD) } != -1;
    (0..1 << 16).filter(is_open).count()
}

/// The kernel's number for the calling thread. It leaves no thread-local's address on the stack.
#[inline(never)]
pub fn kernel_thread_id() -> u32 {
    #[cfg(target_os = "macos")]
    {
        let mut id = 0;
        // SAFETY: null stands for the calling thread, and `id` is valid for writes.
        unsafe { libc::pthread_threadid_np(0, &mut id) };
        id as u32
    }
    #[cfg(target_os = "freebsd")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::pthread_getthreadid_np() as u32
    }
}

/// How many threads the process has.
pub fn thread_count() -> usize {
    usage().threads
}

/// Resident memory.
pub fn resident_bytes() -> usize {
    usage().resident_bytes
}

struct Usage {
    threads: usize,
    resident_bytes: usize,
}

#[cfg(target_os = "macos")]
fn usage() -> Usage {
    let (pid, size) = (process::id() as _, size_of::<libc::proc_taskinfo>() as _);
    // SAFETY: all zeros is a valid `proc_taskinfo`, and `size` is its size.
    unsafe {
        let mut info: libc::proc_taskinfo = mem::zeroed();
        let out = (&raw mut info).cast();
        assert_eq!(
            libc::proc_pidinfo(pid, libc::PROC_PIDTASKINFO, 0, out, size),
            size
        );
        Usage {
            threads: info.pti_threadnum as usize,
            resident_bytes: info.pti_resident_size as usize,
        }
    }
}

#[cfg(target_os = "freebsd")]
fn usage() -> Usage {
    let name = [
        libc::CTL_KERN,
        libc::KERN_PROC,
        libc::KERN_PROC_PID,
        process::id() as _,
    ];
    let mut size = size_of::<libc::kinfo_proc>();
    // SAFETY: all zeros is a valid `kinfo_proc`, and `size` is its size.
    unsafe {
        let mut info: libc::kinfo_proc = mem::zeroed();
        let out = (&raw mut info).cast();
        assert_eq!(
            libc::sysctl(name.as_ptr(), 4, out, &mut size, std::ptr::null(), 0),
            0
        );
        Usage {
            threads: info.ki_numthreads as usize,
            resident_bytes: info.ki_rssize as usize * libc::sysconf(libc::_SC_PAGESIZE) as usize,
        }
    }
}
