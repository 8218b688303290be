//! Go's `sync`, `context` and `x/sync` packages behind the `gopark` crate.
