//! What Linux offers beyond POSIX.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::ptr;
use std::sync::LazyLock;
use std::time::Duration;

use super::memory::{Mapping, page_size};
use super::tls::Part;
use super::{ThreadId, ThreadState, check};

pub(super) const LAZY_MAP_FLAGS: libc::c_int = libc::MAP_NORESERVE | libc::MAP_STACK;

/// Since Linux 5.14.
const MADV_POPULATE_READ: libc::c_int = 22;
const MADV_POPULATE_WRITE: libc::c_int = 23;
/// Since Linux 6.13.
const MADV_GUARD_INSTALL: libc::c_int = 102;
/// Stands for the caller where a pidfd is expected, since Linux 6.15.
const PIDFD_SELF: libc::c_int = -10_000;

/// One touched byte of a stack must not cost 2 MiB.
pub(super) fn forbid_huge_pages(mapping: &Mapping) {
    // SAFETY: this advice changes no contents. It fails only on kernels with no huge pages.
    unsafe { libc::madvise(mapping.at(0), mapping.len(), libc::MADV_NOHUGEPAGE) };
}

pub(super) fn populate(mapping: &Mapping) {
    // SAFETY: this advice changes no contents. If it fails, the pages fault in as usual.
    unsafe { libc::madvise(mapping.at(0), mapping.len(), MADV_POPULATE_WRITE) };
}

pub(super) fn mark_guards(
    mapping: &mut Mapping,
    offsets: impl Iterator<Item = usize>,
) -> io::Result<()> {
    let page_at = |offset| libc::iovec {
        iov_base: mapping.at(offset),
        iov_len: page_size(),
    };
    let pages: Vec<libc::iovec> = offsets.map(page_at).collect();
    // SAFETY: the pages are ours, nothing refers to them, and `pages` outlives the call.
    let advised = unsafe {
        let (list, count) = (pages.as_ptr(), pages.len());
        libc::syscall(
            libc::SYS_process_madvise,
            PIDFD_SELF,
            list,
            count,
            MADV_GUARD_INSTALL,
            0,
        )
    };
    let done = usize::try_from(advised).unwrap_or(0) / page_size();
    pages[done..].iter().try_for_each(|page| {
        // SAFETY: as above.
        check(unsafe { libc::madvise(page.iov_base, page.iov_len, MADV_GUARD_INSTALL) })
    })
}

/// Tries a guard out, because emulators accept advice that they then ignore.
pub(crate) fn guard_markers_work() -> bool {
    static WORK: LazyLock<bool> = LazyLock::new(|| {
        Mapping::new(page_size()).is_ok_and(|mut page| {
            page.mark_guards(0..1).is_ok()
                // SAFETY: this only asks the kernel to read a page of ours.
                && check(unsafe { libc::madvise(page.at(0), page.len(), MADV_POPULATE_READ) })
                    .is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
        })
    });
    *WORK
}

/// How many mappings a process may have.
pub(crate) fn mapping_limit() -> Option<usize> {
    const DEFAULT: usize = 65_530;
    let text = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    Some(text.trim().parse().unwrap_or(DEFAULT))
}

pub(crate) fn thread_id() -> ThreadId {
    // SAFETY: `gettid` has no preconditions.
    let id = unsafe { libc::syscall(libc::SYS_gettid) };
    ThreadId::new(id as u32).expect("thread ids are positive")
}

/// The processor time that a thread of this process has used.
pub(crate) fn cpu_time(thread: ThreadId) -> Option<Duration> {
    // The kernel's encoding of "the scheduler's clock of this thread".
    let clock = (!(thread.get() as libc::clockid_t) << 3) | 0b110;
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is valid for writes.
    check(unsafe { libc::clock_gettime(clock, &mut time) }).ok()?;
    Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub(crate) fn thread_state(thread: ThreadId) -> Option<ThreadState> {
    const STATE: usize = 0;
    let path = format!("/proc/self/task/{thread}/stat");
    Some(match stat_field(&path, STATE)? {
        'S' => ThreadState::Sleeping,
        'D' => ThreadState::InKernel,
        _ => ThreadState::Running,
    })
}

/// How many threads the process has.
pub(crate) fn thread_count() -> Option<usize> {
    const THREADS: usize = 17;
    stat_field("/proc/thread-self/stat", THREADS)
}

/// A field of a `stat` file, counted from the end of the command name, which may hold any bytes.
fn stat_field<T: std::str::FromStr>(path: &str, index: usize) -> Option<T> {
    let mut buffer = [0; 512];
    let len = File::open(path).ok()?.read(&mut buffer).ok()?;
    let fields = buffer[..len].rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(fields).ok()?.split_ascii_whitespace();
    fields.nth(index)?.parse().ok()
}

/// The calling thread's `errno`, and each block of thread-locals that it has so far.
pub(super) fn thread_local_blocks() -> Vec<(Part, RangeInclusive<usize>)> {
    type Parts = Vec<(Part, RangeInclusive<usize>)>;
    unsafe extern "C" fn add(
        module: *mut libc::dl_phdr_info,
        _size: usize,
        parts: *mut libc::c_void,
    ) -> libc::c_int {
        // SAFETY: the loader describes a module, and passes on the pointer that it was given.
        let (module, parts) = unsafe { (&*module, &mut *parts.cast::<Parts>()) };
        let start = module.dlpi_tls_data.addr();
        if start != 0 {
            // SAFETY: a module has that many headers.
            let headers =
                unsafe { std::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into()) };
            let blocks = headers
                .iter()
                .filter(|header| header.p_type == libc::PT_TLS);
            let part = Part::Block(module.dlpi_tls_modid);
            parts.extend(blocks.map(|block| (part, start..=start + block.p_memsz as usize)));
        }
        0
    }
    // SAFETY: the call has no preconditions.
    let errno = unsafe { libc::__errno_location() }.addr();
    // With room to spare, so as not to call the allocator under the loader's lock.
    let mut parts = Parts::with_capacity(16);
    parts.push((Part::Errno, errno..=errno));
    // SAFETY: `add` expects this type, and `parts` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut parts).cast()) };
    parts
}

/// `poll(2)` with a precise timeout. An interruption counts as a timeout.
pub(crate) fn poll(fds: &mut [libc::pollfd], timeout: Option<Duration>) {
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both pointers are valid for the call.
    unsafe {
        libc::ppoll(
            fds.as_mut_ptr(),
            fds.len() as libc::nfds_t,
            timeout,
            ptr::null(),
        )
    };
}

fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: duration.subsec_nanos() as _,
    }
}
