//! The third floor: what is built on the scheduler.

pub(crate) mod block_on;
pub(crate) mod chan;
pub(crate) mod current;
pub(crate) mod inspect;
pub(crate) mod local;
pub(crate) mod locks;
pub(crate) mod monitor;
pub(crate) mod os_thread;
pub(crate) mod profile;
pub(crate) mod recording;
pub(crate) mod runs;
pub(crate) mod spans;
pub(crate) mod spawn;
pub(crate) mod time;
