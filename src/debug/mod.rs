//! An HTTP server with profiles, metrics and traces of a running program.
