//! Finding thread-locals on Apple's systems.
//!
//! Each variable has a descriptor in its image's section `__thread_vars`, and compiled code calls
//! the descriptor's function for the address. A thread's first call allocates its block for that
//! image with `malloc`, and keeps it under a pthread key. No compiled code sees a thread pointer.

use std::ffi::{c_char, c_ulong, c_void};
use std::mem;
use std::ops::RangeInclusive;

use super::tls::Part;

/// The start of a descriptor. Before macOS 15 the key has 64 bits, of which these are the low ones.
#[repr(C)]
struct Descriptor {
    address: unsafe extern "C" fn(*const Descriptor) -> *mut c_void,
    key: u32,
}

unsafe extern "C" {
    fn _NSGetMachExecuteHeader() -> *const c_void;
    fn getsectiondata(
        image: *const c_void,
        segment: *const c_char,
        section: *const c_char,
        size: *mut c_ulong,
    ) -> *const Descriptor;
}

/// The calling thread's blocks for the executable and for the image that gopark is in. No other
/// image can be listed without racing `dlclose`.
pub(super) fn thread_local_blocks() -> Vec<(Part, RangeInclusive<usize>)> {
    // SAFETY: all zeros is a valid `Dl_info`. Neither image is ever unloaded.
    unsafe {
        let mut ours: libc::Dl_info = mem::zeroed();
        libc::dladdr(thread_local_blocks as *const _, &mut ours);
        let mut images = vec![_NSGetMachExecuteHeader(), ours.dli_fbase.cast_const()];
        images.retain(|image| !image.is_null());
        images.dedup();
        let part = |image: *const c_void| Some((Part::Block(image.addr()), block_of(image)?));
        images.into_iter().filter_map(part).collect()
    }
}

/// # Safety
/// `image` must be the header of a loaded image.
unsafe fn block_of(image: *const c_void) -> Option<RangeInclusive<usize>> {
    let (segment, section, mut size) = (c"__DATA".as_ptr(), c"__thread_vars".as_ptr(), 0);
    // SAFETY: the loader has filled in the descriptors. `malloc_size` takes any pointer.
    unsafe {
        let descriptor = getsectiondata(image, segment, section, &mut size);
        if descriptor.is_null() || (size as usize) < size_of::<Descriptor>() {
            return None;
        }
        let variable = ((*descriptor).address)(descriptor).addr();
        let start = libc::pthread_getspecific((*descriptor).key.into());
        // The byte after it may be the first of another allocation.
        let last = start.addr() + libc::malloc_size(start).checked_sub(1)?;
        Some(start.addr()..=last).filter(|block| block.contains(&variable))
    }
}
