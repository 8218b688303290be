//! Models of the pool protocol.
