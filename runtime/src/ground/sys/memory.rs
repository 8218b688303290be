//! Anonymous memory mappings.

use std::fs::File;
use std::io::{BufRead, BufReader};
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

/// How many mappings the process has. It takes some tenths of a microsecond for each.
pub(crate) fn mapping_count() -> Option<usize> {
    let mut maps = BufReader::new(File::open("/proc/self/maps").ok()?);
    let mut count = 0;
    while maps.skip_until(b'\n').ok()? > 0 {
        count += 1;
    }
    Some(count)
}

/// Whether the kernel would refuse the process `count` more mappings, as found by trying.
pub(crate) fn lacks_mappings(count: usize) -> bool {
    let guards = count.div_ceil(2);
    let tried = Mapping::new((2 * guards + 1) * page_size()).and_then(|mut mapping| {
        (0..guards).try_for_each(|guard| mapping.protect_guard((2 * guard + 1) * page_size()))
    });
    tried.is_err_and(|error| error.raw_os_error() == Some(libc::ENOMEM))
}

/// Makes whole pages fault, which splits their mapping.
///
/// # Safety
/// They must be the caller's, and nothing may refer to them.
pub(crate) unsafe fn forbid_access(pages: Range<usize>) -> io::Result<()> {
    let start = ptr::with_exposed_provenance_mut(pages.start);
    // SAFETY: by the caller's promise.
    check(unsafe { libc::mprotect(start, pages.len(), libc::PROT_NONE) })
}

/// Undoes [`forbid_access`], after which the pieces of a mapping that has been written to merge.
///
/// # Safety
/// The pages must be the caller's, and nothing may count on them to fault.
pub(crate) unsafe fn allow_access(pages: Range<usize>) -> io::Result<()> {
    let start = ptr::with_exposed_provenance_mut(pages.start);
    // SAFETY: by the caller's promise.
    check(unsafe { libc::mprotect(start, pages.len(), libc::PROT_READ | libc::PROT_WRITE) })
}

/// Gives the memory behind each range of pages back to the kernel, unless it is locked.
///
/// # Safety
/// They must lie in [`Mapping`]s and include no guard, and nothing may be using them.
pub(crate) unsafe fn discard_all(ranges: &[Range<usize>]) {
    // SAFETY: by the caller's promise.
    let done = unsafe { os::discard_at_once(ranges) };
    for pages in &ranges[done..] {
        let start = ptr::with_exposed_provenance_mut(pages.start);
        // SAFETY: by the caller's promise.
        unsafe { os::discard(start, pages.len()) };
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
        let page = self.at(offset).addr();
        // SAFETY: the page is ours, and nothing refers to it.
        unsafe { forbid_access(page..page + page_size()) }
    }

    /// Gives the memory behind `offsets` back to the kernel. Guard markers stay.
    ///
    /// # Safety
    /// Nothing may be using those bytes, and `mprotect` must have made none of them a guard.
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
