//! Numbers that tell apart all the `Proc`s of the process, whatever their runtime.

use std::collections::BTreeSet;

use super::machine;
use crate::ground::sys::process::Inherited;

struct Keys {
    issued: usize,
    returned: BTreeSet<usize>,
}

static KEYS: Inherited<Keys> = Inherited::new(Keys {
    issued: 0,
    returned: BTreeSet::new(),
});

/// A number that no other `ProcKey` has until this one is dropped.
pub(super) struct ProcKey(usize);

impl ProcKey {
    /// Takes the smallest free number, so that tables by key stay small.
    pub(super) fn take() -> Self {
        KEYS.with(|keys| {
            Self(keys.returned.pop_first().unwrap_or_else(|| {
                keys.issued += 1;
                keys.issued - 1
            }))
        })
    }

    pub(super) fn number(&self) -> usize {
        self.0
    }
}

impl Drop for ProcKey {
    fn drop(&mut self) {
        KEYS.with(|keys| keys.returned.insert(self.0));
    }
}

/// A small number that is the calling thread's alone until it next parks, yields or calls
/// `blocking`. All that its earlier holders did happens before. `None` if the thread holds no P.
#[inline]
pub fn proc_key() -> Option<usize> {
    machine::with(|machine| machine?.proc_key.get())
}
