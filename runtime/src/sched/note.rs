//! Where the monitor sleeps: Go's `note`.

use std::mem;

use crate::ground::clock::Nanos;
use crate::ground::shim::{Condvar, Lock};

/// One thread's sleep, which any other can end. A wake-up that comes early ends the next.
#[derive(Default)]
pub(crate) struct Note {
    woken: Lock<bool>,
    changed: Condvar,
}

impl Note {
    pub(crate) fn wake(&self) {
        if !mem::replace(&mut *self.woken.lock(), true) {
            self.changed.notify_one();
        }
    }

    /// May return early.
    pub(crate) fn sleep(&self, until: Nanos) {
        let mut woken = self.woken.lock();
        if !*woken {
            woken = self.changed.wait(woken, until.timeout());
        }
        *woken = false;
    }
}
