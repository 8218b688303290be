//! Linux's limit on memory mappings, and the guards that count against it.

use std::{fs, io, ptr};

use crate::mapping_count;

fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// `vm.max_map_count`.
pub fn mapping_limit() -> usize {
    let text = fs::read_to_string("/proc/sys/vm/max_map_count").expect("procfs is mounted");
    text.trim().parse().expect("it is a number")
}

/// Mappings that are of no use, until this is dropped.
#[derive(Debug)]
pub struct WastedMappings {
    start: usize,
    len: usize,
}

impl WastedMappings {
    /// Leaves the process about `spare` mappings, as if its limit were that much lower.
    pub fn all_but(spare: usize) -> Self {
        let guards = (mapping_limit() - mapping_count() - spare) / 2 + 1;
        let (page, none) = (page_size(), libc::PROT_NONE);
        let len = (2 * guards + 1) * page;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
        // SAFETY: the kernel picks the address, and only pages of that mapping are changed.
        unsafe {
            let start = libc::mmap(ptr::null_mut(), len, libc::PROT_READ, flags, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            for guard in 0..guards {
                libc::mprotect(start.byte_add((2 * guard + 1) * page), page, none);
            }
            let start = start.expose_provenance();
            Self { start, len }
        }
    }
}

impl Drop for WastedMappings {
    fn drop(&mut self) {
        // SAFETY: nothing refers to them.
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.start), self.len) };
    }
}

/// Whether a page faults just below the caller's stack, which is of this size and nearly empty.
#[inline(never)]
pub fn has_guard(stack_size: usize) -> bool {
    const MOST_USED: usize = 32 << 10;
    let lowest = ptr::from_ref(&std::hint::black_box(0_u8)).addr() - stack_size - page_size();
    let mut candidates = (lowest..=lowest + MOST_USED + page_size()).step_by(page_size());
    candidates.any(|address| {
        // SAFETY: the kernel checks the address, and only reads a path there.
        let status = unsafe { libc::access(ptr::without_provenance(address), libc::F_OK) };
        status != 0 && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT)
    })
}
