-- Waiting for a table would hold up the running manager too, so this gives up soon and is tried again.
SET LOCAL lock_timeout = '2s';

-- A table that is published for logical replication cannot be updated unless it has a key.
ALTER TABLE baton_lease ADD PRIMARY KEY (name, env);

-- Large values that many tasks or many writes would repeat are stored once. `shared` lists those that a task uses.
ALTER TABLE tasks ADD COLUMN shared text;

CREATE TABLE baton_values (
    digest text COLLATE "C" PRIMARY KEY,
    body   text NOT NULL
);

-- A value is deleted with its last user, which is the `seq` of a task.
CREATE TABLE baton_value_users (
    digest text COLLATE "C" NOT NULL,
    seq    bigint NOT NULL,
    PRIMARY KEY (digest, seq)
);

-- Rows that `tasks` would not take. Each stands in for the row of the same id there, until it can be written back.
-- One with no status stands for a deletion.
CREATE TABLE baton_set_aside (
    id          text COLLATE "C" NOT NULL PRIMARY KEY,
    app_name    text COLLATE "C",
    commands    text,
    kws         text,
    next_run    timestamptz,
    cron        text,
    priority    bigint,
    max_retries bigint,
    status      text COLLATE "C",
    exit_code   integer,
    result      text,
    error       text,
    seq         bigint,
    shelf       smallint,
    due         bigint,
    wake_at     bigint,
    spilled     bigint,
    queue       text COLLATE "C",
    permit      text COLLATE "C",
    unique_key  text COLLATE "C",
    next_task   text COLLATE "C",
    group_name  text COLLATE "C",
    parent_id   text COLLATE "C",
    type_name   text COLLATE "C",
    options     text,
    state       text,
    task        text,
    shared      text,

    cause       text,
    tries       bigint NOT NULL DEFAULT 0,
    retry_at    bigint NOT NULL DEFAULT 0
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
