-- Waiting for a table would hold up the running manager too, so this gives up soon and is tried again.
SET LOCAL lock_timeout = '2s';

-- The recorded steps of a task's run, numbered from 0. Times are milliseconds since 1970.
CREATE TABLE baton_steps (
    task_id     text COLLATE "C" NOT NULL,
    number      bigint NOT NULL,
    stage       bigint NOT NULL,
    name        text NOT NULL,
    result      text NOT NULL,
    error       text,
    started_at  bigint NOT NULL,
    finished_at bigint NOT NULL,
    PRIMARY KEY (task_id, number)
);

-- About the bytes of those rows, so that the cost of sending or deleting a task is known before it is loaded.
ALTER TABLE tasks ADD COLUMN steps_size bigint;
ALTER TABLE baton_set_aside ADD COLUMN steps_size bigint;
