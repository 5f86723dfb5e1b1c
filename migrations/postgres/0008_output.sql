-- What tasks have emitted. Each row is a JSON list of entries, which follow the one with the id `after_id`.
-- `round`, `stage` and `steps` say how far the task had got, and `place` is what its next call would need from there.
-- A task's state is in one more row, whose `number` is the highest.
CREATE TABLE baton_output (
    task_id  text COLLATE "C" NOT NULL,
    number   bigint NOT NULL,
    after_id bigint NOT NULL,
    last_id  bigint NOT NULL,
    round    bigint NOT NULL,
    stage    bigint NOT NULL,
    steps    bigint NOT NULL,
    place    text NOT NULL,
    entries  text NOT NULL,
    PRIMARY KEY (task_id, number)
);
