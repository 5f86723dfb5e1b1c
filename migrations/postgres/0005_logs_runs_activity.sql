-- Times are milliseconds since 1970. In the first two tables a task has a fixed set of `number`s, which it uses in turn.

-- What handlers have logged. Each row is a JSON list of lines, and `position` counts all that the task has had.
CREATE TABLE baton_logs (
    task_id  text COLLATE "C" NOT NULL,
    number   bigint NOT NULL,
    position bigint NOT NULL,
    stage    bigint NOT NULL,
    attempt  bigint NOT NULL,
    lines    text NOT NULL,
    PRIMARY KEY (task_id, number)
);

-- The last runs of cron tasks.
CREATE TABLE baton_runs (
    task_id   text COLLATE "C" NOT NULL,
    number    bigint NOT NULL,
    app_name  text COLLATE "C" NOT NULL,
    failed_at bigint,
    body      text NOT NULL,
    PRIMARY KEY (task_id, number)
);
CREATE INDEX baton_runs_failed ON baton_runs (failed_at) WHERE failed_at IS NOT NULL;

-- What happened in each `period` of time. Each leader has rows of its own, which readers add up.
CREATE TABLE baton_activity (
    period    bigint NOT NULL,
    app_name  text COLLATE "C" NOT NULL,
    at        bigint NOT NULL,
    method    text COLLATE "C" NOT NULL,
    epoch     bigint NOT NULL,
    finished  bigint NOT NULL,
    failed    bigint NOT NULL,
    started   bigint NOT NULL,
    waited_ms bigint NOT NULL,
    ended     bigint NOT NULL,
    ran_ms    bigint NOT NULL,
    PRIMARY KEY (period, app_name, at, method, epoch)
);
