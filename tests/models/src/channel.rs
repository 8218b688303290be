//! Models of the channel protocol.
