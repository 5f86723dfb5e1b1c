//! Baton's real binaries against real servers. One program with a module for each topic, since linking is slow.

mod harness;
