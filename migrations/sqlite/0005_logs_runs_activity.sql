-- The same as for PostgreSQL, where it is explained.

CREATE TABLE baton_logs (
    task_id  text NOT NULL,
    number   integer NOT NULL,
    position integer NOT NULL,
    stage    integer NOT NULL,
    attempt  integer NOT NULL,
    lines    text NOT NULL,
    PRIMARY KEY (task_id, number)
);

CREATE TABLE baton_runs (
    task_id   text NOT NULL,
    number    integer NOT NULL,
    app_name  text NOT NULL,
    failed_at integer,
    body      text NOT NULL,
    PRIMARY KEY (task_id, number)
);
CREATE INDEX baton_runs_failed ON baton_runs (failed_at) WHERE failed_at IS NOT NULL;

CREATE TABLE baton_activity (
    period    integer NOT NULL,
    app_name  text NOT NULL,
    at        integer NOT NULL,
    method    text NOT NULL,
    epoch     integer NOT NULL,
    finished  integer NOT NULL,
    failed    integer NOT NULL,
    started   integer NOT NULL,
    waited_ms integer NOT NULL,
    ended     integer NOT NULL,
    ran_ms    integer NOT NULL,
    PRIMARY KEY (period, app_name, at, method, epoch)
);
