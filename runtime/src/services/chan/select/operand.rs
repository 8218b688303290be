//! What can stand for a channel in a select.

use std::sync::Arc;

use crate::services::chan::{Chan, Receiver, RecvHook, Sender};

/// Something that a select can receive from: a [`Chan`], a [`Receiver`], a reference to one, or an
/// `Option` of one, whose `None` is Go's nil channel and is never ready.
///
/// It cannot be implemented outside gopark.
#[diagnostic::on_unimplemented(
    message = "a select cannot receive from `{Self}`",
    label = "expected a `Chan`, a `Receiver` or an `Option` of one"
)]
pub trait RecvOperand {
    /// What the channel carries.
    type Item;

    #[doc(hidden)]
    fn recv_end(&self) -> End<'_, Self::Item>;
}

/// Something that a select can send on: a [`Chan`], a [`Sender`], a reference to one, or an
/// `Option` of one, whose `None` is Go's nil channel and is never ready.
///
/// It cannot be implemented outside gopark.
#[diagnostic::on_unimplemented(
    message = "a select cannot send on `{Self}`",
    label = "expected a `Chan`, a `Sender` or an `Option` of one"
)]
pub trait SendOperand {
    /// What the channel carries.
    type Item;

    #[doc(hidden)]
    fn send_end(&self) -> End<'_, Self::Item>;
}

/// Cannot be named outside the crate, which seals the two traits.
#[expect(missing_debug_implementations)]
pub struct End<'a, T> {
    pub(super) chan: Option<&'a Chan<T>>,
    pub(super) hook: Option<&'a Arc<dyn RecvHook>>,
}

impl<'a, T> End<'a, T> {
    #[inline]
    pub(super) fn plain(chan: Option<&'a Chan<T>>) -> Self {
        Self { chan, hook: None }
    }
}

/// For `select!`: a handle that borrows nothing from the operand's temporaries.
#[inline]
pub fn clone_receiver<C: RecvOperand>(operand: &C) -> Option<Receiver<C::Item>> {
    let End { chan, hook } = operand.recv_end();
    chan.map(|chan| Receiver {
        chan: chan.clone(),
        hook: hook.cloned(),
    })
}

/// As [`clone_receiver`].
#[inline]
pub fn clone_sender<C: SendOperand>(operand: &C) -> Option<Chan<C::Item>> {
    operand.send_end().chan.cloned()
}

impl<T> RecvOperand for Receiver<T> {
    type Item = T;

    #[inline]
    fn recv_end(&self) -> End<'_, T> {
        End {
            chan: Some(&self.chan),
            hook: self.hook.as_ref(),
        }
    }
}

impl<T> SendOperand for Sender<T> {
    type Item = T;

    #[inline]
    fn send_end(&self) -> End<'_, T> {
        self.0.send_end()
    }
}

macro_rules! operands {
    ($operand:ident :: $end:ident) => {
        impl<T> $operand for Chan<T> {
            type Item = T;

            #[inline]
            fn $end(&self) -> End<'_, T> {
                End::plain(Some(self))
            }
        }

        impl<C: $operand> $operand for Option<C> {
            type Item = C::Item;

            #[inline]
            fn $end(&self) -> End<'_, C::Item> {
                self.as_ref().map_or(End::plain(None), C::$end)
            }
        }

        operands!($operand::$end through &C, &mut C, Box<C>, Arc<C>);
    };
    ($operand:ident :: $end:ident through $($pointer:ty),*) => {$(
        impl<C: $operand> $operand for $pointer {
            type Item = C::Item;

            #[inline]
            fn $end(&self) -> End<'_, C::Item> {
                C::$end(self)
            }
        }
    )*};
}
operands!(RecvOperand::recv_end);
operands!(SendOperand::send_end);
