//! Atomics with `const` constructors, and a bound on stale loads.

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::ptr;
use std::rc::Rc;
use std::sync::atomic::Ordering::{self, Relaxed};

use loom::MAX_THREADS;

use super::world::{self, Link, Mark, step};

/// A value that an [`Atomic`] can hold.
pub trait Word: Copy + PartialEq {
    /// Zero, false or null.
    const ZERO: Self;
    /// The value as bits.
    fn encode(self) -> u64;
    /// Undoes `encode`.
    fn decode(bits: u64) -> Self;
}

/// Stands in for each of std's atomics. All zeros is a valid one, as the record arena requires.
pub struct Atomic<T> {
    /// Loom's atomic starts at zero, so it holds the exclusive or of the value and this.
    initial: T,
    link: Link,
}

// SAFETY: the only pointer in it is a value that it never follows, as in std's `AtomicPtr`.
unsafe impl<T: Word> Send for Atomic<T> {}
// SAFETY: as above, and `initial` is never written.
unsafe impl<T: Word> Sync for Atomic<T> {}

/// As in std.
pub type AtomicBool = Atomic<bool>;
/// As in std.
pub type AtomicPtr<T> = Atomic<*mut T>;

/// An atomic in one execution.
struct Place {
    bits: loom::sync::atomic::AtomicU64,
    latest: Cell<u64>,
    threads: [Reader; MAX_THREADS],
}

/// One thread's dealings with a [`Place`].
#[derive(Default)]
struct Reader {
    /// Loom compares a write only with the last access, so a thread that loads and then writes
    /// hides its race with another's load. To make up for that, a load touches the reader's mark,
    /// and so does the next write of another thread.
    mark: OnceCell<Mark>,
    has_read: Cell<bool>,
    /// It may not have seen the latest write. Loading an equal value does not show that it has.
    is_behind: Cell<bool>,
}

impl Reader {
    fn touch(&self) {
        self.mark.get_or_init(Mark::default).touch();
    }
}

impl Place {
    fn load(&self, order: Ordering) -> u64 {
        /// No atomic holds this, and if one did the exchange would not change it.
        const UNLIKELY: u64 = 0x9e37_79b9_7f4a_7c15;
        let (me, exploring) = world::with(|world| (&self.threads[world.current], world.exploring));
        if exploring {
            me.touch();
            me.has_read.set(true);
        }
        let may_be_stale = exploring && world::with(|world| world.stale_reads > 0);
        let bits = if may_be_stale || !me.is_behind.get() {
            step(|| self.bits.load(order))
        } else {
            // An exchange that fails is a load of the latest value.
            let (Ok(bits) | Err(bits)) =
                step(|| self.bits.compare_exchange(UNLIKELY, UNLIKELY, order, order));
            me.is_behind.set(false);
            bits
        };
        if bits != self.latest.get() {
            world::with(|world| world.stale_reads = world.stale_reads.saturating_sub(1));
        }
        bits
    }

    fn store(&self, bits: u64, order: Ordering) {
        self.before_write();
        step(|| self.bits.store(bits, order));
        self.after_write(bits);
    }

    fn exchange(&self, old: u64, new: u64, ok: Ordering, failed: Ordering) -> Result<u64, u64> {
        self.before_write();
        step(|| self.bits.compare_exchange(old, new, ok, failed)).inspect(|_| self.after_write(new))
    }

    fn before_write(&self) {
        let me = world::with(|world| world.current);
        for (id, reader) in self.threads.iter().enumerate() {
            if id != me && reader.has_read.take() {
                reader.touch();
            }
        }
    }

    fn after_write(&self, bits: u64) {
        let me = world::with(|world| world.current);
        self.latest.set(bits);
        for (id, reader) in self.threads.iter().enumerate() {
            reader.is_behind.set(id != me);
        }
    }
}

#[expect(missing_docs, reason = "they are std's")]
impl<T: Word> Atomic<T> {
    pub const fn new(value: T) -> Self {
        Self {
            initial: value,
            link: Link::new(),
        }
    }

    /// With the mask for its bits. `self` may be freed once another thread has run.
    fn place(&self) -> (Rc<Place>, u64) {
        let place = self.link.follow(|world| Place {
            bits: (world.unused_atomics.pop()).expect("the model uses too many atomics"),
            latest: Cell::new(0),
            threads: Default::default(),
        });
        (place, self.initial.encode())
    }

    pub fn load(&self, order: Ordering) -> T {
        let (place, mask) = self.place();
        T::decode(place.load(order) ^ mask)
    }

    pub fn store(&self, value: T, order: Ordering) {
        let (place, mask) = self.place();
        place.store(value.encode() ^ mask, order);
    }

    pub fn swap(&self, value: T, order: Ordering) -> T {
        self.modify(order, |_| value)
    }

    pub fn compare_exchange(&self, old: T, new: T, ok: Ordering, failed: Ordering) -> Result<T, T> {
        let (place, mask) = self.place();
        let decode = |bits| T::decode(bits ^ mask);
        let exchanged = place.exchange(old.encode() ^ mask, new.encode() ^ mask, ok, failed);
        exchanged.map(decode).map_err(decode)
    }

    pub fn fetch_update(
        &self,
        ok: Ordering,
        failed: Ordering,
        mut update: impl FnMut(T) -> Option<T>,
    ) -> Result<T, T> {
        let mut old = self.load(failed);
        loop {
            match self.compare_exchange(old, update(old).ok_or(old)?, ok, failed) {
                Ok(old) => return Ok(old),
                Err(found) => old = found,
            }
        }
    }

    fn modify(&self, order: Ordering, change: impl Fn(T) -> T) -> T {
        let (place, mask) = self.place();
        let mut bits = place.latest.get();
        loop {
            let old = T::decode(bits ^ mask);
            match place.exchange(bits, change(old).encode() ^ mask, order, Relaxed) {
                Ok(_) => return old,
                Err(found) => bits = found,
            }
        }
    }
}

impl<T: Word> Default for Atomic<T> {
    fn default() -> Self {
        Self::new(T::ZERO)
    }
}

impl<T> fmt::Debug for Atomic<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Atomic").finish_non_exhaustive()
    }
}

impl Word for bool {
    const ZERO: Self = false;

    fn encode(self) -> u64 {
        self.into()
    }

    fn decode(bits: u64) -> Self {
        bits != 0
    }
}

impl<T> Word for *mut T {
    const ZERO: Self = ptr::null_mut();

    fn encode(self) -> u64 {
        self.expose_provenance() as u64
    }

    fn decode(bits: u64) -> Self {
        ptr::with_exposed_provenance_mut(bits as usize)
    }
}

macro_rules! integers {
    ($($name:ident: $integer:ty),*) => {$(
        /// As in std.
        pub type $name = Atomic<$integer>;

        impl Word for $integer {
            const ZERO: Self = 0;

            fn encode(self) -> u64 {
                self as u64
            }

            fn decode(bits: u64) -> Self {
                bits as Self
            }
        }

        #[expect(missing_docs, reason = "they are std's")]
        impl $name {
            pub fn fetch_add(&self, value: $integer, order: Ordering) -> $integer {
                self.modify(order, |old| old.wrapping_add(value))
            }

            pub fn fetch_sub(&self, value: $integer, order: Ordering) -> $integer {
                self.modify(order, |old| old.wrapping_sub(value))
            }

            pub fn fetch_and(&self, value: $integer, order: Ordering) -> $integer {
                self.modify(order, |old| old & value)
            }

            pub fn fetch_or(&self, value: $integer, order: Ordering) -> $integer {
                self.modify(order, |old| old | value)
            }

            pub fn fetch_min(&self, value: $integer, order: Ordering) -> $integer {
                self.modify(order, |old| old.min(value))
            }
        }
    )*};
}

integers!(AtomicU8: u8, AtomicU32: u32, AtomicI32: i32, AtomicU64: u64, AtomicUsize: usize);
