//! A typed client for Baton's HTTP API.
