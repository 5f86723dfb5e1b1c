//! Baton's real binaries against real servers. One program with a module for each topic, since linking is slow.

mod access;
mod api;
mod config;
mod control;
mod crashes;
mod cron;
mod failover;
mod faults;
mod faults_clocks;
mod faults_database;
mod faults_processes;
mod faults_redis;
mod faults_start;
mod footprint;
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
mod topologies;
