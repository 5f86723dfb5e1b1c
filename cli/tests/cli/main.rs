//! Tests of the `baton` binary alone, with no Redis and no PostgreSQL.

mod dev;
mod examples;
mod offline;
mod resume;
mod run;
mod schedules;
mod support;
mod typed_files;
