//! Auto traits that programs may rely on. `tests/downstream` has the ones that must not hold.

use std::cell::Cell;
use std::panic::{RefUnwindSafe, UnwindSafe};

use gopark::chan::{RecvFuture, SendFuture};
use gopark::goroutine::Id;
use gopark::{Chan, Dump, Handle, JoinHandle, Receiver, Runtime, Sender, Stats};

const fn shareable<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
const fn spawnable<T: Future + Send + Unpin + std::fmt::Debug + 'static>() {}

// A `Cell` is `Send` and not `Sync`.
const _: () = {
    shareable::<Runtime>();
    shareable::<Handle>();
    shareable::<Chan<Cell<u8>>>();
    shareable::<Sender<Cell<u8>>>();
    shareable::<Receiver<Cell<u8>>>();
    shareable::<JoinHandle<Cell<u8>>>();
    shareable::<Id>();
    shareable::<Stats>();
    shareable::<Dump>();
    spawnable::<RecvFuture<Cell<u8>>>();
    spawnable::<SendFuture<(Cell<u8>, std::marker::PhantomPinned)>>();
};
