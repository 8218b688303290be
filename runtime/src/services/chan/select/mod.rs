//! Waiting on several channels at once.

mod choose;
mod macros;
mod operand;

use std::fmt;

pub(super) use choose::wait_in_turn;
pub use choose::{Case, Mode};
pub use operand::{RecvOperand, SendOperand, clone_receiver, clone_sender};

/// For `select!`: returns the index of the case that took place. It allocates nothing.
#[inline]
#[track_caller]
pub fn select<const N: usize>(mut cases: [Case<'_>; N], mode: Mode) -> Option<usize> {
    choose::choose(&mut cases, [[0; 2]; N].as_flattened_mut(), mode)
}

/// A [`select!`](crate::select) over a list of operations that is built at run time.
///
/// Each operation has a slot, an `Option` of the value. A receive that takes place fills its slot,
/// or leaves it empty if the channel is closed and drained. A send that takes place empties its
/// slot, so a value that was not sent is still there afterwards.
///
/// ```
/// use gopark::{Chan, Select};
///
/// let inputs = [Chan::new(1), Chan::new(1), Chan::new(1)];
/// inputs[2].send("ready");
///
/// let mut slots = [None; 3];
/// let mut select = Select::new();
/// for (input, slot) in inputs.iter().zip(&mut slots) {
///     select.recv(input, slot);
/// }
/// let chosen = select.wait();
/// assert_eq!((chosen, slots[chosen]), (2, Some("ready")));
/// ```
#[derive(Default)]
#[must_use = "nothing is sent or received until `wait` or `try_wait` is called"]
pub struct Select<'a> {
    cases: Vec<Case<'a>>,
}

impl<'a> Select<'a> {
    /// A select with no operation. Never parks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a receive into `slot`, which is emptied now, and returns its index. Never parks.
    pub fn recv<C: RecvOperand>(&mut self, channel: &'a C, slot: &'a mut Option<C::Item>) -> usize {
        self.add(Case::recv(channel, slot))
    }

    /// Adds a send of the value in `slot`, and returns its index. With an empty slot it is never
    /// ready. Never parks.
    pub fn send<C: SendOperand>(&mut self, channel: &'a C, slot: &'a mut Option<C::Item>) -> usize {
        self.add(Case::send(channel, slot))
    }

    fn add(&mut self, case: Case<'a>) -> usize {
        assert!(
            self.cases.len() < u32::MAX as usize,
            "a select has too many operations"
        );
        self.cases.push(case);
        self.cases.len() - 1
    }

    /// Waits until an operation can take place, does it, and returns its index. Of several that
    /// are ready it picks one at random. With no operation it waits for ever. May park.
    ///
    /// # Panics
    /// If it picks a send on a closed channel.
    #[track_caller]
    pub fn wait(self) -> usize {
        self.choose(Mode::Wait)
            .expect("a select that waits picks an operation")
    }

    /// As [`wait`](Self::wait), but returns `None` if no operation is ready: Go's `default`. May
    /// park, though only to end a time slice.
    #[track_caller]
    pub fn try_wait(self) -> Option<usize> {
        self.choose(Mode::Poll)
    }

    #[track_caller]
    fn choose(mut self, mode: Mode) -> Option<usize> {
        let mut scratch = vec![0; 2 * self.cases.len()];
        choose::choose(&mut self.cases, &mut scratch, mode)
    }
}

impl fmt::Debug for Select<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select")
            .field("operations", &self.cases.len())
            .finish()
    }
}
