//! Models of the shutdown protocol.
