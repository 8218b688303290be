//! Watchdogs and child processes for gopark's own tests.
