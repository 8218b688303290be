//! Anonymous memory mappings.

use std::ops::Range;
use std::sync::LazyLock;
use std::{io, ptr};

use super::{check, os};

pub(crate) fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    static SIZE: LazyLock<usize> =
        LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
    *SIZE
}

/// The process's limit on its address space or its data (`ulimit -v`, `-d`), if it has one.
pub(crate) fn address_space_limit() -> Option<usize> {
    let limit = |resource| {
        let mut limit = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: `limit` is valid for writes.
        check(unsafe { libc::getrlimit(resource, &mut limit) }).ok()?;
        let bytes = usize::try_from(limit.rlim_cur).ok();
        bytes.filter(|_| limit.rlim_cur != libc::RLIM_INFINITY)
    };
    let limits = [libc::RLIMIT_AS, libc::RLIMIT_DATA].map(limit);
    limits.into_iter().flatten().min()
}

/// glibc reserves 64 MiB of address space for each thread that allocates, so a few workers would
/// use up a small limit and leave no room for stacks. This keeps its arenas to a quarter of the
/// limit, unless the user has chosen their number.
pub(crate) fn limit_malloc_arenas() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if let Some(limit) = address_space_limit() {
        let arenas = (limit / 4 / (64 << 20)).max(1);
        let tunables = std::env::var("GLIBC_TUNABLES").unwrap_or_default();
        let chosen =
            std::env::var_os("MALLOC_ARENA_MAX").is_some() || tunables.contains("arena_max");
        // glibc itself stops at 8 for each processor.
        if !chosen && arenas < 8 * super::cpu_count() {
            // SAFETY: `mallopt` has no preconditions.
            unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas as libc::c_int) };
        }
    }
}

/// Zeroed, writable pages that take memory only once touched. Unmapped on drop.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: usize,
    len: usize,
}

impl Mapping {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | os::LAZY_MAP_FLAGS;
        // SAFETY: the kernel picks the address, so nothing is overwritten.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mapping = Self {
            start: start.expose_provenance(),
            len,
        };
        os::forbid_huge_pages(&mapping);
        Ok(mapping)
    }

    pub(crate) fn start(&self) -> usize {
        self.start
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The address `offset` bytes in.
    pub(crate) fn at(&self, offset: usize) -> *mut libc::c_void {
        assert!(offset < self.len);
        ptr::with_exposed_provenance_mut(self.start + offset)
    }

    /// Has every page take its memory now, which is cheaper than a fault for each.
    pub(crate) fn populate(&self) {
        os::populate(self);
    }

    /// Makes the page at each offset fault, without splitting the mapping.
    pub(crate) fn mark_guards(&mut self, offsets: impl Iterator<Item = usize>) -> io::Result<()> {
        os::mark_guards(self, offsets)
    }

    /// Makes the page at `offset` fault, at the price of two more mappings.
    pub(crate) fn protect_guard(&mut self, offset: usize) -> io::Result<()> {
        // SAFETY: the page is ours, and nothing refers to it.
        check(unsafe { libc::mprotect(self.at(offset), page_size(), libc::PROT_NONE) })
    }

    /// Gives the memory behind `offsets` back to the kernel. Guards stay.
    ///
    /// # Safety
    /// Nothing may be using those bytes, and none may be a guard's unless
    /// [`DISCARD_KEEPS_GUARDS`](super::DISCARD_KEEPS_GUARDS).
    pub(crate) unsafe fn discard(&self, offsets: Range<usize>) {
        assert!(offsets.end <= self.len);
        // SAFETY: the range is ours, and unused by the caller's promise.
        unsafe { os::discard(self.at(offsets.start), offsets.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: whoever hands out addresses in a mapping keeps it alive while they are in use.
        unsafe { libc::munmap(self.at(0), self.len) };
    }
}
