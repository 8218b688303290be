//! Models of the map protocol.
