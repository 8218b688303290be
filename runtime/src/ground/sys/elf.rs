//! Finding thread-locals where programs are ELF files: everywhere but on Apple's systems.

use std::ops::RangeInclusive;

use super::tls::Part;

/// Each block of thread-locals that the calling thread has so far.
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
    // With room to spare, so as not to call the allocator under the loader's lock.
    let mut parts = Parts::with_capacity(16);
    // SAFETY: `add` expects this type, and `parts` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut parts).cast()) };
    parts
}
