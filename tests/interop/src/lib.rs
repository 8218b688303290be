//! gopark beside rustls and tokio, neither of which knows about it.
#![cfg(test)]

mod epoch;
mod futures;
mod tls;
