-- The same as for PostgreSQL, where it is explained.

CREATE TABLE baton_steps (
    task_id     text NOT NULL,
    number      integer NOT NULL,
    stage       integer NOT NULL,
    name        text NOT NULL,
    result      text NOT NULL,
    error       text,
    started_at  integer NOT NULL,
    finished_at integer NOT NULL,
    PRIMARY KEY (task_id, number)
);

ALTER TABLE tasks ADD COLUMN steps_size integer;
ALTER TABLE baton_set_aside ADD COLUMN steps_size integer;
