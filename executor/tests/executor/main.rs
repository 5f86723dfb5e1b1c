//! The executor on in-process streams, with the test playing its manager.

mod commands;
mod handlers;
mod protocol;
mod rig;
mod stages;
mod steps;
mod stopping;
