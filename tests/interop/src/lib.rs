//! gopark beside hyper, rustls, tokio and ureq, none of which knows about it.
#![cfg(test)]

mod channels;
mod epoch;
mod futures;
mod streams;
mod tls;
mod web;
