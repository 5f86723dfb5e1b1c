//! Baton's real binaries against real servers. One program with a module for each topic, since linking is slow.

mod access;
mod api;
mod config;
mod control;
mod crashes;
mod cron;
mod harness;
mod life_cycle;
mod managers;
mod methods;
mod params;
mod producers;
mod protocol;
mod refusals;
mod retries;
mod stopping;
mod timeouts;
