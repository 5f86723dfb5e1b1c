//! What Baton reads from outside: as people save it, past its limits, and at random.

mod evaluation;
mod files;
mod limits;
mod properties;
mod strategies;
