//! Calling users' code, though it may park or panic.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use gopark_runtime::plumbing::ThreadPin;

/// Calls `f` in a frame of its own. Inlined into a loop that may park, it could have the address
/// of a thread-local worked out once, and used again on another thread.
#[inline(never)]
pub(crate) fn outlined<R>(f: impl FnOnce() -> R) -> R {
    f()
}

/// As [`outlined`], and returns on the thread that it was called on even if `f` parks. It is for
/// callers that cannot know that `f` might, such as `println!` and std's iterator adapters.
#[inline(never)]
pub(crate) fn on_this_thread<R>(f: impl FnOnce() -> R) -> R {
    // SAFETY: it is dropped before we return.
    let _pin = unsafe { ThreadPin::new() };
    f()
}

/// An iterator that is advanced through [`on_this_thread`]. The closure of `fold`, and so those of
/// `for_each` and of the adapters before it, is called through [`outlined`].
pub(crate) struct Outlined<I>(pub(crate) I);

impl<I: Iterator> Iterator for Outlined<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<I::Item> {
        on_this_thread(|| self.0.next())
    }

    fn fold<B, F: FnMut(B, I::Item) -> B>(self, mut folded: B, mut f: F) -> B {
        for item in self {
            folded = outlined(|| f(folded, item));
        }
        folded
    }

    // These would go through `try_fold`, which cannot be overridden.

    fn find_map<B, F: FnMut(I::Item) -> Option<B>>(&mut self, mut f: F) -> Option<B> {
        loop {
            let item = self.next()?;
            if let Some(found) = outlined(|| f(item)) {
                return Some(found);
            }
        }
    }

    fn find<F: FnMut(&I::Item) -> bool>(&mut self, mut f: F) -> Option<I::Item> {
        self.find_map(|item| f(&item).then_some(item))
    }

    fn any<F: FnMut(I::Item) -> bool>(&mut self, mut f: F) -> bool {
        self.find_map(|item| f(item).then_some(())).is_some()
    }

    fn all<F: FnMut(I::Item) -> bool>(&mut self, mut f: F) -> bool {
        !self.any(|item| !f(item))
    }

    fn position<F: FnMut(I::Item) -> bool>(&mut self, mut f: F) -> Option<usize> {
        let mut numbered = self.enumerate();
        numbered.find_map(|(index, item)| outlined(|| f(item)).then_some(index))
    }
}

/// Drops every item, even if some of them panic. The first panic then goes on, unless another is
/// unwinding already.
pub(crate) fn drop_each(items: impl IntoIterator) {
    let mut items = items.into_iter();
    let mut drop_rest = || items.by_ref().for_each(|item| outlined(|| drop(item)));
    let mut first_panic = None;
    while let Err(payload) = catch_unwind(AssertUnwindSafe(&mut drop_rest)) {
        first_panic.get_or_insert(payload);
    }
    if let Some(payload) = first_panic.filter(|_| !outlined(thread::panicking)) {
        resume_unwind(payload);
    }
}
