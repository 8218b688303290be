//! The one handler for signals that are sent to the process, whichever parts of gopark want them.
//!
//! Handlers that are stacked cannot tell what a signal meant to those below, nor leave from under
//! one another. So each part only holds a [`Catch`], and the order in which they come and go does
//! not matter. A signal that none of them wants acts as it would without gopark.
//!
//! Other code may put its handler on top of ours, and may or may not call ours from it. The next
//! `Catch` then adds a *layer* on top of that: the same handler at another address, so that a call
//! from above goes on down, and not round in a circle. Only the top layer tells the catches.
//!
//! The handler counts itself in `RUNNING`, so that whoever changes what it reads can wait for it to
//! leave. All orderings are `SeqCst`.

use std::ffi::{c_int, c_void};
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};
use std::{mem, process, ptr, thread};

use super::process::{Inherited, on_fork, prepare_process};
use super::signal::{Disposition, Handler, action, call, install_over};

/// One more than the highest signal number.
pub const LIMIT: usize = if cfg!(target_os = "freebsd") { 129 } else { 65 };

/// Why a signal is caught.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To deliver it to subscribers, in place of its default effect.
    Deliver,
    /// To print a dump, in place of its default effect.
    Dump,
    /// To put off the end of the process. It is told only of a signal that would end it, and must
    /// see to that itself.
    Delay,
}

impl Purpose {
    /// Whether it has a use for our handler in place of `action`.
    fn replaces(self, action: &libc::sigaction) -> bool {
        self != Self::Delay || action.sa_sigaction == libc::SIG_DFL
    }
}

const PURPOSES: [Purpose; 3] = [Purpose::Deliver, Purpose::Dump, Purpose::Delay];
const LAYERS: usize = 4;

static HANDLERS: [Handler; LAYERS] = [handle::<0>, handle::<1>, handle::<2>, handle::<3>];
static SLOTS: [Slot; LIMIT] = [const { Slot::new() }; LIMIT];
/// How many catches each signal has for each purpose. `SLOTS` changes only under this lock.
static CATCHES: Inherited<[[usize; PURPOSES.len()]; LIMIT]> =
    Inherited::new([[0; PURPOSES.len()]; LIMIT]);
/// The process that the catches belong to. A child can be signalled before it has forgotten them.
static OWNER: AtomicU32 = AtomicU32::new(0);
static RUNNING: AtomicUsize = AtomicUsize::new(0);

/// What the handler knows about one signal.
struct Slot {
    /// By purpose: a `fn(c_int)`, or null.
    callbacks: [AtomicPtr<()>; PURPOSES.len()],
    /// How many layers are installed.
    depth: AtomicUsize,
    /// By layer: the action that it last replaced, boxed.
    earlier: [AtomicPtr<libc::sigaction>; LAYERS],
    /// By layer: that action has `SA_RESETHAND`, and has had its one call.
    spent: [AtomicBool; LAYERS],
}

/// A signal is caught for as long as this exists. A handler that was there before is still called.
/// A forked child has none of its parent's catches.
#[derive(Debug)]
pub struct Catch {
    signal: c_int,
    purpose: Purpose,
    owner: u32,
}

impl Catch {
    /// Has `callback` called with each `signal`, which must be one that can be caught.
    ///
    /// # Safety
    /// `callback` must be async-signal-safe, must leave `errno` as it is, and must be the same for
    /// all catches with this signal and purpose.
    pub unsafe fn new(signal: c_int, purpose: Purpose, callback: fn(c_int)) -> Self {
        static ONCE: Once = Once::new();
        prepare_process();
        // SAFETY: it makes only async-signal-safe calls, and takes a lock that the handler of
        // `prepare_process` has just released.
        unsafe { on_fork(&ONCE, forget_catches) };
        let (slot, owner) = (&SLOTS[signal as usize], process::id());
        CATCHES.with(|catches| {
            catches[signal as usize][purpose as usize] += 1;
            OWNER.store(owner, SeqCst);
            slot.callbacks[purpose as usize].store(callback as *mut (), SeqCst);
            slot.install(signal, purpose);
        });
        Self {
            signal,
            purpose,
            owner,
        }
    }
}

/// Once the last with its signal and purpose is gone, their callback is not running either.
impl Drop for Catch {
    fn drop(&mut self) {
        if self.owner != process::id() {
            return;
        }
        let slot = &SLOTS[self.signal as usize];
        CATCHES.with(|catches| {
            let count = &mut catches[self.signal as usize][self.purpose as usize];
            *count -= 1;
            if *count == 0 {
                slot.callbacks[self.purpose as usize].store(ptr::null_mut(), SeqCst);
                slot.remove_if_unused(self.signal);
                wait_for_handlers();
            }
        });
    }
}

extern "C" fn forget_catches() {
    RUNNING.store(0, SeqCst);
    CATCHES.with(|catches| {
        catches.fill([0; PURPOSES.len()]);
        for (signal, slot) in SLOTS.iter().enumerate() {
            for callback in &slot.callbacks {
                callback.store(ptr::null_mut(), SeqCst);
            }
            if slot.depth.load(SeqCst) > 0 {
                slot.remove_if_unused(signal as c_int);
            }
        }
    });
}

fn wait_for_handlers() {
    while RUNNING.load(SeqCst) != 0 {
        thread::yield_now();
    }
}

/// Which of our layers an action is.
fn layer_of(action: &libc::sigaction) -> Option<usize> {
    let is_it = |&handler: &Handler| handler as usize == action.sa_sigaction;
    HANDLERS.iter().position(is_it)
}

impl Slot {
    const fn new() -> Self {
        Self {
            callbacks: [const { AtomicPtr::new(ptr::null_mut()) }; PURPOSES.len()],
            depth: AtomicUsize::new(0),
            earlier: [const { AtomicPtr::new(ptr::null_mut()) }; LAYERS],
            spent: [const { AtomicBool::new(false) }; LAYERS],
        }
    }

    fn callback(&self, purpose: Purpose) -> Option<fn(c_int)> {
        let callback = self.callbacks[purpose as usize].load(SeqCst);
        // SAFETY: it is null, or a function of that type.
        unsafe { mem::transmute::<*mut (), Option<fn(c_int)>>(callback) }
    }

    /// Returns whether anyone was there to tell.
    fn tell(&self, purpose: Purpose, signal: c_int) -> bool {
        let callback = self.callback(purpose);
        let callback = callback.filter(|_| OWNER.load(SeqCst) == process::id());
        callback.map(|callback| callback(signal)).is_some()
    }

    /// What would be in force without a layer that has been installed. The caller holds the lock,
    /// or is counted in `RUNNING`.
    fn under(&self, layer: usize) -> libc::sigaction {
        // SAFETY: it was set before the layer was installed, and `install` frees it only under the
        // lock, once the handlers that may have seen it have left.
        let mut action = unsafe { *self.earlier[layer].load(SeqCst) };
        if self.spent[layer].load(SeqCst) {
            action.sa_sigaction = libc::SIG_DFL;
        }
        action
    }

    fn install(&self, signal: c_int, purpose: Purpose) {
        let current = action(signal);
        if let Some(layer) = layer_of(&current) {
            // Other code may have saved it and put it back.
            return self.depth.store(layer + 1, SeqCst);
        }
        if !purpose.replaces(&current) {
            return;
        }
        let layer = match current.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => 0,
            _ => self.depth.load(SeqCst),
        };
        // With no layer left, we rely on the other handler to call ours.
        let Some(&handler) = HANDLERS.get(layer) else {
            return;
        };
        let old = self.earlier[layer].swap(Box::into_raw(Box::new(current)), SeqCst);
        wait_for_handlers();
        if !old.is_null() {
            // SAFETY: it came from `Box::into_raw`, and no handler can reach it any more.
            drop(unsafe { Box::from_raw(old) });
        }
        self.spent[layer].store(false, SeqCst);
        install_over(signal, current, handler, libc::SA_RESTART);
        self.depth.store(layer + 1, SeqCst);
    }

    /// A layer that is under another handler has to stay, and does nothing there.
    fn remove_if_unused(&self, signal: c_int) {
        let Some(layer) = layer_of(&action(signal)) else {
            return;
        };
        let earlier = self.under(layer);
        let is_wanted =
            |&purpose: &Purpose| self.callback(purpose).is_some() && purpose.replaces(&earlier);
        if !PURPOSES.iter().any(is_wanted) {
            self.depth.store(layer, SeqCst);
            // SAFETY: it is the default action, or the one that was in force before.
            unsafe { libc::sigaction(signal, &earlier, ptr::null_mut()) };
        }
    }
}

extern "C" fn handle<const LAYER: usize>(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    let slot = &SLOTS[signal as usize];
    RUNNING.fetch_add(1, SeqCst);
    let current = action(signal);
    let (depth, earlier) = (slot.depth.load(SeqCst), slot.under(LAYER));
    // The kernel called us, and no other handler did. We may have been removed since it chose us.
    let is_first = layer_of(&current) == Some(LAYER)
        || (depth <= LAYER && current.sa_sigaction == libc::SIG_DFL);
    let is_taken = (is_first || depth <= LAYER + 1)
        && (slot.tell(Purpose::Deliver, signal) | slot.tell(Purpose::Dump, signal));
    let is_fatal = is_first && !is_taken;
    let is_delayed =
        is_fatal && earlier.sa_sigaction == libc::SIG_DFL && slot.tell(Purpose::Delay, signal);
    RUNNING.fetch_sub(1, SeqCst);
    // SAFETY: the arguments are the kernel's, and `signal` and `raise` may be called from a handler.
    unsafe {
        let disposition = call(&earlier, &slot.spent[LAYER], signal, info, context);
        if disposition == Disposition::Default && is_fatal && !is_delayed {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
