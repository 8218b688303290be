//! What the kernel knows of this process, on Linux.

use std::fs;

/// The kernel's number for the calling thread. It leaves no thread-local's address on the stack.
#[inline(never)]
pub fn kernel_thread_id() -> u32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

/// How many threads the process has.
pub fn thread_count() -> usize {
    status_field("Threads:")
}

/// How many descriptors the process has open. Those in `/proc` do not count: one lists the rest,
/// and the monitor opens one for an instant to learn a thread's state.
pub fn descriptor_count() -> usize {
    let listed = fs::read_dir("/proc/self/fd").expect("procfs is mounted");
    let targets = listed.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    targets
        .filter(|target| !target.starts_with("/proc"))
        .count()
}

/// How many memory mappings the process has.
pub fn mapping_count() -> usize {
    fs::read_to_string("/proc/self/maps")
        .expect("procfs is mounted")
        .lines()
        .count()
}

/// Resident memory plus page tables. From the first call on the process gets no new huge pages,
/// each of which would pass for 2 MiB of growth.
pub fn resident_bytes() -> usize {
    // SAFETY: it changes no contents.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize) };
    (status_field("VmRSS:") + status_field("VmPTE:")) << 10
}

fn status_field(name: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").expect("procfs is mounted");
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    value
        .and_then(|value| value.parse().ok())
        .expect("the kernel reports it")
}
