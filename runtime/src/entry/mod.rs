//! The top floor: the ways into a runtime.

mod builder;
mod handle;
#[cfg(gopark_loom)]
pub(crate) mod model_runtime;
pub mod pages;
mod runtime;
pub(crate) mod synctest;

pub use builder::RuntimeBuilder;
pub use handle::Handle;
pub use runtime::{Runtime, run};
