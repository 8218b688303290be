//! Profiles in pprof's format.
