//! End-to-end tests that drive Baton's real binaries.
