//! Models of the poller protocol.
