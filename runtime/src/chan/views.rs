//! One-way views of a channel, and iterators over it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::iter::FusedIterator;
use std::panic::Location;
use std::sync::Arc;

use super::{Chan, TryRecvError, TrySendError};
use crate::record::Site;
use plumbing::Feed;

pub(crate) mod plumbing {
    use super::{Arc, Chan, Receiver};

    /// What puts values in a channel that its users only receive from, such as a timer. Its hooks
    /// run with no lock held, and must not park.
    pub trait Feed: Send + Sync {
        /// Called before each attempt to receive.
        fn before_recv(&self) {}
        /// Called after each receive that took place.
        fn after_recv(&self) {}
    }

    /// A receiver that, with its clones, keeps `feed` alive, and that looks unbuffered.
    pub fn fed_receiver<T>(chan: &Chan<T>, feed: Arc<dyn Feed>) -> Receiver<T> {
        Receiver {
            chan: chan.clone(),
            feed: Some(feed),
        }
    }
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
    pub(super) feed: Option<Arc<dyn Feed>>,
}

#[inline(always)]
fn recv_fed<T>(chan: &Chan<T>, feed: Option<&dyn Feed>, site: Site) -> Option<T> {
    feed.inspect(|feed| feed.before_recv());
    let value = chan.0.recv(site);
    feed.inspect(|feed| feed.after_recv());
    value
}

impl<T> Receiver<T> {
    /// As [`Chan::recv`]. May park.
    #[inline(always)]
    #[track_caller]
    pub fn recv(&self) -> Option<T> {
        recv_fed(&self.chan, self.feed.as_deref(), Location::caller())
    }

    /// As [`Chan::try_recv`]. Never parks.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.feed.iter().for_each(|feed| feed.before_recv());
        let value = self.chan.try_recv()?;
        self.feed.iter().for_each(|feed| feed.after_recv());
        Ok(value)
    }

    /// How many values are buffered, which for a timer is always 0. Never parks.
    pub fn len(&self) -> usize {
        if self.feed.is_some() {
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
        if self.feed.is_some() {
            0
        } else {
            self.chan.capacity()
        }
    }

    /// Receives until the channel is closed and drained. Each step may park.
    #[track_caller]
    pub fn iter(&self) -> Iter<'_, T> {
        Iter::new(&self.chan, self.feed.as_deref())
    }
}

impl<T> From<Chan<T>> for Sender<T> {
    fn from(chan: Chan<T>) -> Self {
        Self(chan)
    }
}

impl<T> From<Chan<T>> for Receiver<T> {
    fn from(chan: Chan<T>) -> Self {
        Self { chan, feed: None }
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
            feed: self.feed.clone(),
        }
    }
}

// A feed's hooks run no user's code.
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
    feed: Option<&'a dyn Feed>,
    /// Where it was made: a step is often taken deep inside an adapter.
    site: Site,
}

impl<'a, T> Iter<'a, T> {
    #[track_caller]
    pub(super) fn new(chan: &'a Chan<T>, feed: Option<&'a dyn Feed>) -> Self {
        let site = Location::caller();
        Self { chan, feed, site }
    }
}

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    #[inline(always)]
    fn next(&mut self) -> Option<T> {
        recv_fed(self.chan, self.feed, self.site)
    }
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
        recv_fed(
            &self.receiver.chan,
            self.receiver.feed.as_deref(),
            self.site,
        )
    }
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
