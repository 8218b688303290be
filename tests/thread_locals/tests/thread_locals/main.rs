//! Ordinary Rust that uses thread-locals, in goroutines.

mod guard;
mod synctest;
mod threaded;
