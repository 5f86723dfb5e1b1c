-- The same as for PostgreSQL, where it is explained.
CREATE TABLE baton_output (
    task_id  text NOT NULL,
    number   integer NOT NULL,
    after_id integer NOT NULL,
    last_id  integer NOT NULL,
    round    integer NOT NULL,
    stage    integer NOT NULL,
    steps    integer NOT NULL,
    place    text NOT NULL,
    entries  text NOT NULL,
    PRIMARY KEY (task_id, number)
);
