//! gopark beside rustls and tokio, neither of which knows about it.

mod futures;
mod tls;
