//! One-way views of a channel, and iterators over it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::iter::FusedIterator;
use std::panic::Location;
use std::sync::Arc;

use gopark_trace::Site;

use super::{Chan, TryRecvError, TrySendError};
use crate::sched::out_of_line;

/// Tells whatever fills a channel that its users only receive from, such as a timer, of their
/// receives. It runs with no lock held, and must not park.
pub trait RecvHook: Send + Sync {
    /// Called before each attempt to receive.
    fn before_recv(&self) {}
    /// Called after each receive that took place.
    fn after_recv(&self) {}
}

/// A receiver that, with its clones, keeps `hook` alive, and that looks unbuffered.
pub fn hooked_receiver<T>(chan: &Chan<T>, hook: Arc<dyn RecvHook>) -> Receiver<T> {
    Receiver {
        chan: chan.clone(),
        hook: Some(hook),
    }
}

/// Whether a value or a `close` would wake anyone. It is no switch point.
pub fn has_receivers<T>(chan: &Chan<T>) -> bool {
    let mut queues = chan.0.core.queues.lock();
    queues.of(super::channel::Direction::Recv).has_live_waiter()
}

/// As [`Chan::try_send`], for a caller that holds an internal lock. It returns false instead of
/// panicking if the channel is closed, and calls no future's waker.
pub fn offer<T: Copy>(chan: &Chan<T>, value: T) -> bool {
    chan.0.offer(value)
}

/// A channel that can only be sent on and closed: Go's `chan<- T`.
pub struct Sender<T>(pub(super) Chan<T>);

impl<T> Sender<T> {
    /// As [`Chan::send`]. May park.
    #[inline(always)]
    #[track_caller]
    pub fn send(&self, value: T) {
        self.0.send(value);
    }

    /// As [`Chan::try_send`]. Never parks.
    #[track_caller]
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(value)
    }

    /// As [`Chan::close`]. Never parks.
    #[track_caller]
    pub fn close(&self) {
        self.0.close();
    }

    /// How many values are buffered. Never parks.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether no value is buffered. Never parks.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many values can be buffered. Never parks.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

/// A channel that can only be received from: Go's `<-chan T`.
pub struct Receiver<T> {
    pub(super) chan: Chan<T>,
    pub(super) hook: Option<Arc<dyn RecvHook>>,
}

#[inline(always)]
fn recv_hooked<T>(chan: &Chan<T>, hook: Option<&dyn RecvHook>, site: Site) -> Option<T> {
    hook.inspect(|hook| hook.before_recv());
    let value = chan.recv_at(site);
    hook.inspect(|hook| hook.after_recv());
    value
}

impl<T> Receiver<T> {
    /// As [`Chan::recv`]. May park.
    #[inline(always)]
    #[track_caller]
    pub fn recv(&self) -> Option<T> {
        recv_hooked(&self.chan, self.hook.as_deref(), Location::caller())
    }

    /// As [`Chan::try_recv`]. Never parks.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.hook.iter().for_each(|hook| hook.before_recv());
        let value = self.chan.try_recv()?;
        self.hook.iter().for_each(|hook| hook.after_recv());
        Ok(value)
    }

    /// How many values are buffered, which for a timer is always 0. Never parks.
    pub fn len(&self) -> usize {
        if self.hook.is_some() {
            0
        } else {
            self.chan.len()
        }
    }

    /// Whether no value is buffered. Never parks.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many values can be buffered, which for a timer is 0. Never parks.
    pub fn capacity(&self) -> usize {
        if self.hook.is_some() {
            0
        } else {
            self.chan.capacity()
        }
    }

    /// Receives until the channel is closed and drained. Each step may park.
    #[track_caller]
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(&self.chan, self.hook.as_deref())
    }
}

impl<T> From<Chan<T>> for Sender<T> {
    fn from(chan: Chan<T>) -> Self {
        Self(chan)
    }
}

impl<T> From<Chan<T>> for Receiver<T> {
    fn from(chan: Chan<T>) -> Self {
        Self { chan, hook: None }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self {
            chan: self.chan.clone(),
            hook: self.hook.clone(),
        }
    }
}

// A hook runs no user's code.
impl<T> std::panic::UnwindSafe for Receiver<T> {}
impl<T> std::panic::RefUnwindSafe for Receiver<T> {}

macro_rules! identify_by_channel {
    ($view:ident . $chan:tt) => {
        /// Equal if they are views of the same channel.
        impl<T> PartialEq for $view<T> {
            fn eq(&self, other: &Self) -> bool {
                self.$chan == other.$chan
            }
        }

        impl<T> Eq for $view<T> {}

        impl<T> Hash for $view<T> {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.$chan.hash(state);
            }
        }

        impl<T> fmt::Debug for $view<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut view = f.debug_struct(stringify!($view));
                view.field("len", &self.len())
                    .field("capacity", &self.capacity())
                    .finish()
            }
        }
    };
}
identify_by_channel!(Sender.0);
identify_by_channel!(Receiver.chan);

/// Receives from a borrowed channel until it is closed and drained. Each step may park.
pub struct Iter<'a, T> {
    chan: &'a Chan<T>,
    hook: Option<&'a dyn RecvHook>,
    /// Where it was made: a step is often taken deep inside an adapter.
    site: Site,
}

impl<'a, T> Iter<'a, T> {
    #[track_caller]
    pub(super) fn new(chan: &'a Chan<T>, hook: Option<&'a dyn RecvHook>) -> Self {
        let site = Location::caller();
        Self { chan, hook, site }
    }
}

/// The methods that loop over a user's closure, which std would inline between the parks. The
/// rest, such as `for_each` and `sum`, go through these, or else cannot be overridden.
macro_rules! loops_out_of_line {
    () => {
        fn fold<B, F: FnMut(B, T) -> B>(self, mut folded: B, mut f: F) -> B {
            // As `out_of_line`, but with the arguments in registers.
            #[inline(never)]
            fn step<B, T>(f: &mut impl FnMut(B, T) -> B, folded: B, value: T) -> B {
                f(folded, value)
            }
            for value in self {
                folded = step(&mut f, folded, value);
            }
            folded
        }

        fn find_map<B, F: FnMut(T) -> Option<B>>(&mut self, mut f: F) -> Option<B> {
            loop {
                let value = self.next()?;
                if let Some(found) = out_of_line(|| f(value)) {
                    return Some(found);
                }
            }
        }

        fn find<F: FnMut(&T) -> bool>(&mut self, mut f: F) -> Option<T> {
            self.find_map(|value| f(&value).then_some(value))
        }

        fn position<F: FnMut(T) -> bool>(&mut self, mut f: F) -> Option<usize> {
            let mut indices = 0..;
            self.find_map(|value| indices.next().zip(f(value).then_some(())))
                .map(|(index, ())| index)
        }

        fn any<F: FnMut(T) -> bool>(&mut self, f: F) -> bool {
            self.position(f).is_some()
        }

        fn all<F: FnMut(T) -> bool>(&mut self, mut f: F) -> bool {
            !self.any(|value| !f(value))
        }
    };
}

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    #[inline(always)]
    fn next(&mut self) -> Option<T> {
        recv_hooked(self.chan, self.hook, self.site)
    }

    loops_out_of_line!();
}

/// Receives from a channel until it is closed and drained. Each step may park.
pub struct IntoIter<T> {
    receiver: Receiver<T>,
    site: Site,
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    #[inline(always)]
    fn next(&mut self) -> Option<T> {
        recv_hooked(
            &self.receiver.chan,
            self.receiver.hook.as_deref(),
            self.site,
        )
    }

    loops_out_of_line!();
}

impl<T> FusedIterator for Iter<'_, T> {}
impl<T> FusedIterator for IntoIter<T> {}

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for IntoIter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("IntoIter").field(&self.receiver).finish()
    }
}

macro_rules! range_over {
    ($($channel:ident),*) => {$(
        impl<T> IntoIterator for $channel<T> {
            type Item = T;
            type IntoIter = IntoIter<T>;

            #[track_caller]
            fn into_iter(self) -> IntoIter<T> {
                IntoIter { receiver: self.into(), site: Location::caller() }
            }
        }

        impl<'a, T> IntoIterator for &'a $channel<T> {
            type Item = T;
            type IntoIter = Iter<'a, T>;

            #[track_caller]
            fn into_iter(self) -> Iter<'a, T> {
                self.iter()
            }
        }
    )*};
}
range_over!(Chan, Receiver);
