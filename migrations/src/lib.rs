//! Baton's SQL schema, for PostgreSQL and SQLite. It is a crate so that packages carry the files.
//!
//! A released migration is never edited: a change is a new file at the end of both lists.

/// The migrations for PostgreSQL; the first is version 1.
pub const POSTGRES: &[&str] = &[
    include_str!("../postgres/0001_tasks.sql"),
    include_str!("../postgres/0002_whole_task.sql"),
    include_str!("../postgres/0003_shared_and_set_aside.sql"),
    include_str!("../postgres/0004_steps.sql"),
    include_str!("../postgres/0005_logs_runs_activity.sql"),
    include_str!("../postgres/0006_quicker_vacuum.sql"),
    include_str!("../postgres/0007_events.sql"),
    include_str!("../postgres/0008_output.sql"),
    include_str!("../postgres/0009_access.sql"),
    include_str!("../postgres/0010_wake_on_insert.sql"),
];

/// The same versions for SQLite.
pub const SQLITE: &[&str] = &[
    include_str!("../sqlite/0001_tasks.sql"),
    include_str!("../sqlite/0002_whole_task.sql"),
    include_str!("../sqlite/0003_shared_and_set_aside.sql"),
    include_str!("../sqlite/0004_steps.sql"),
    include_str!("../sqlite/0005_logs_runs_activity.sql"),
    include_str!("../sqlite/0006_quicker_vacuum.sql"),
    include_str!("../sqlite/0007_events.sql"),
    include_str!("../sqlite/0008_output.sql"),
    include_str!("../sqlite/0009_access.sql"),
    include_str!("../sqlite/0010_wake_on_insert.sql"),
];

const _: () = assert!(POSTGRES.len() == SQLITE.len());
