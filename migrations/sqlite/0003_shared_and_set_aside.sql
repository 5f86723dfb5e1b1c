-- The same as for PostgreSQL, where it is explained.

ALTER TABLE tasks ADD COLUMN shared text;

CREATE TABLE baton_values (
    digest text PRIMARY KEY,
    body   text NOT NULL
);

CREATE TABLE baton_value_users (
    digest text NOT NULL,
    seq    integer NOT NULL,
    PRIMARY KEY (digest, seq)
);

CREATE TABLE baton_set_aside (
    id          text NOT NULL PRIMARY KEY,
    app_name    text,
    commands    text,
    kws         text,
    next_run    text,
    cron        text,
    priority    integer,
    max_retries integer,
    status      text,
    exit_code   integer,
    result      text,
    error       text,
    seq         integer,
    shelf       integer,
    due         integer,
    wake_at     integer,
    spilled     integer,
    queue       text,
    permit      text,
    unique_key  text,
    next_task   text,
    group_name  text,
    parent_id   text,
    type_name   text,
    options     text,
    state       text,
    task        text,
    shared      text,

    cause       text,
    tries       integer NOT NULL DEFAULT 0,
    retry_at    integer NOT NULL DEFAULT 0
);
CREATE INDEX baton_set_aside_retry ON baton_set_aside (retry_at);
CREATE INDEX baton_set_aside_listed ON baton_set_aside (app_name, shelf, seq);
CREATE INDEX baton_set_aside_ready ON baton_set_aside (queue, due, seq) WHERE queue IS NOT NULL;
CREATE INDEX baton_set_aside_asleep ON baton_set_aside (wake_at, seq) WHERE wake_at IS NOT NULL;
CREATE INDEX baton_set_aside_inserted ON baton_set_aside (seq) WHERE shelf IS NULL AND status IS NOT NULL;
CREATE INDEX baton_set_aside_permit ON baton_set_aside (permit) WHERE permit IS NOT NULL;
CREATE INDEX baton_set_aside_unique ON baton_set_aside (unique_key) WHERE unique_key IS NOT NULL;
CREATE INDEX baton_set_aside_next ON baton_set_aside (next_task) WHERE next_task IS NOT NULL;
CREATE INDEX baton_set_aside_group ON baton_set_aside (group_name, shelf, seq) WHERE group_name IS NOT NULL;
CREATE INDEX baton_set_aside_parent ON baton_set_aside (parent_id, seq) WHERE parent_id IS NOT NULL;
CREATE INDEX baton_set_aside_cron ON baton_set_aside (seq) WHERE cron IS NOT NULL;
CREATE INDEX baton_set_aside_type ON baton_set_aside (type_name) WHERE type_name IS NOT NULL;
