//! Models of the context protocol.
