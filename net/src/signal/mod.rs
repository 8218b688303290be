//! Unix signals, delivered on a channel or as the cancellation of a context.
//!
//! While a signal has a subscriber, it no longer has its default effect. When its last subscriber
//! stops, that effect is back. So a program that stops after the first Ctrl-C, and then shuts down
//! at leisure, is still killed by a second:
//!
//! ```no_run
//! use gopark::context::Context;
//! use gopark::signal::{self, Signal};
//!
//! let (ctx, signals) = signal::notify_context(&Context::background(), &[Signal::INT, Signal::TERM])?;
//! ctx.done().recv();
//! signals.stop();
//! println!("shutting down; press Ctrl-C again to quit at once");
//! # std::io::Result::Ok(())
//! ```
//!
//! One thread delivers the signals, and exists only while there is a subscriber. A handler that
//! other code installed earlier is still called. A signal is delivered even if every thread of the
//! program blocks it. A forked child starts with no subscriptions, and may make its own.

mod handler;
mod mask;
mod registry;

use std::ffi::c_int;
use std::{error, fmt, io};

use gopark_runtime::Chan;
use gopark_sync::context::{Cancel, Context};

use crate::fd::forbid_synctest;
use registry::{Id, Target};

/// A signal's number.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Signal(c_int);

macro_rules! signals {
    ($($name:ident = $number:ident: $doc:literal,)*) => {
        impl Signal {
            $(
                #[doc = concat!("`", stringify!($number), "`: ", $doc)]
                pub const $name: Self = Self(libc::$number);
            )*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($number)),)*
                    _ => None,
                }
            }
        }
    };
}

signals! {
    HUP = SIGHUP: "the terminal is gone; by custom, a request to reload.",
    INT = SIGINT: "Ctrl-C.",
    QUIT = SIGQUIT: "Ctrl-\\\\.",
    USR1 = SIGUSR1: "has no set meaning.",
    USR2 = SIGUSR2: "has no set meaning.",
    PIPE = SIGPIPE: "a write to a pipe that nobody reads.",
    ALRM = SIGALRM: "an `alarm(2)` went off.",
    TERM = SIGTERM: "a request to end.",
    CHLD = SIGCHLD: "a child process ended or stopped.",
    CONT = SIGCONT: "the process was resumed.",
    TSTP = SIGTSTP: "Ctrl-Z.",
    WINCH = SIGWINCH: "the terminal was resized.",
}

impl Signal {
    /// The signal with this number, which is checked when it is subscribed to. Never parks.
    pub const fn from_raw(number: c_int) -> Self {
        Self(number)
    }

    /// This signal's number. Never parks.
    pub const fn as_raw(self) -> c_int {
        self.0
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.pad(name),
            None => write!(f, "signal {}", self.0),
        }
    }
}

impl fmt::Debug for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The [cause](Context::cause) of a context that a signal cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received(Signal);

impl Received {
    /// The signal that arrived. Never parks.
    pub fn signal(self) -> Signal {
        self.0
    }
}

impl fmt::Display for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} received", self.0)
    }
}

impl error::Error for Received {}

/// The means to end a subscription. As with a [`Cancel`], dropping it does nothing.
#[derive(Clone, Debug)]
pub struct Subscription {
    id: Id,
    cancel: Option<Cancel>,
}

impl Subscription {
    /// Ends the subscription, and cancels its context if it has one. Once this returns, its channel
    /// gets no more signals, and those that nobody else subscribes to act as they did before.
    /// Calling it again does nothing.
    ///
    /// Never parks.
    pub fn stop(&self) {
        registry::unsubscribe(self.id);
        if let Some(cancel) = &self.cancel {
            cancel.cancel();
        }
    }
}

/// Sends each of `signals` to `chan` when it arrives, until the subscription is stopped.
///
/// As in Go, delivery never waits: a signal is dropped if the channel is full, so give it a capacity
/// of at least 1. Signals of one kind that arrive close together may be delivered as one. Every
/// subscriber gets its own copy. Stop the subscription before closing the channel.
///
/// Fails with [`InvalidInput`](io::ErrorKind::InvalidInput), and changes nothing, if `signals` is
/// empty, or holds one that cannot be caught or that reports a fault, such as `SIGSEGV`.
///
/// Never parks.
///
/// ```
/// use gopark::Chan;
/// use gopark::signal::{self, Signal};
/// use std::process::{self, Command};
///
/// let reloads = Chan::new(1);
/// let subscription = signal::notify(&reloads, &[Signal::HUP])?;
/// Command::new("sh").args(["-c", &format!("kill -HUP {}", process::id())]).status()?;
/// assert_eq!(reloads.recv(), Some(Signal::HUP));
/// subscription.stop();
/// # std::io::Result::Ok(())
/// ```
#[track_caller]
pub fn notify(chan: &Chan<Signal>, signals: &[Signal]) -> io::Result<Subscription> {
    forbid_synctest();
    let id = registry::subscribe(signals, Target::Chan(chan.clone()))?;
    Ok(Subscription { id, cancel: None })
}

/// Returns a child of `parent` that is cancelled when one of `signals` arrives, with [`Received`] as
/// its cause, or when the subscription is stopped.
///
/// As in Go, further signals are swallowed until then. Fails where [`notify`] does.
///
/// Never parks.
#[track_caller]
pub fn notify_context(parent: &Context, signals: &[Signal]) -> io::Result<(Context, Subscription)> {
    forbid_synctest();
    let (ctx, cancel) = parent.with_cancel();
    let id = registry::subscribe(signals, Target::Context(cancel.clone()))?;
    Ok((
        ctx,
        Subscription {
            id,
            cancel: Some(cancel),
        },
    ))
}
