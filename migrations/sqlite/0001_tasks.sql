-- The same schema as for PostgreSQL, where it is explained.

CREATE TABLE tasks (
    id          text NOT NULL PRIMARY KEY DEFAULT (
                    printf('%08x-%04x-7%03x-%04x-%012x',
                        CAST((julianday('now') - 2440587.5) * 86400000 AS integer) >> 16,
                        CAST((julianday('now') - 2440587.5) * 86400000 AS integer) & 65535,
                        random() & 4095, random() & 16383 | 32768, random() & 281474976710655)),
    app_name    text,
    commands    text NOT NULL,
    kws         text,
    next_run    text,
    cron        text,
    priority    integer DEFAULT 0,
    max_retries integer DEFAULT 0,

    status      text NOT NULL DEFAULT 'IDLE',
    exit_code   integer,
    result      text,
    error       text,

    seq         integer NOT NULL DEFAULT 0,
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
    state       text
);

CREATE INDEX baton_tasks_listed ON tasks (app_name, shelf, seq);
CREATE INDEX baton_tasks_ready ON tasks (queue, due, seq) WHERE queue IS NOT NULL;
CREATE INDEX baton_tasks_asleep ON tasks (wake_at, seq) WHERE wake_at IS NOT NULL;
CREATE INDEX baton_tasks_inserted ON tasks (seq) WHERE shelf IS NULL;
CREATE INDEX baton_tasks_permit ON tasks (permit) WHERE permit IS NOT NULL;
CREATE INDEX baton_tasks_unique ON tasks (unique_key) WHERE unique_key IS NOT NULL;
CREATE INDEX baton_tasks_next ON tasks (next_task) WHERE next_task IS NOT NULL;
CREATE INDEX baton_tasks_group ON tasks (group_name, shelf, seq) WHERE group_name IS NOT NULL;
CREATE INDEX baton_tasks_parent ON tasks (parent_id, seq) WHERE parent_id IS NOT NULL;
CREATE INDEX baton_tasks_cron ON tasks (seq) WHERE cron IS NOT NULL;
CREATE INDEX baton_tasks_type ON tasks (type_name) WHERE type_name IS NOT NULL;

CREATE TABLE baton_results (
    task_id text NOT NULL,
    stage   integer NOT NULL,
    result  text NOT NULL,
    PRIMARY KEY (task_id, stage)
);

CREATE TABLE baton_dependents (
    task_id      text NOT NULL,
    seq          integer NOT NULL,
    dependent_id text NOT NULL,
    PRIMARY KEY (task_id, seq)
);

CREATE TABLE baton_registry (
    kind text NOT NULL,
    name text NOT NULL,
    body text NOT NULL,
    PRIMARY KEY (kind, name)
);

CREATE TABLE baton_tallies (
    number integer PRIMARY KEY,
    body   text NOT NULL
);

CREATE TABLE baton_requests (
    id         text PRIMARY KEY,
    created_at integer NOT NULL,
    body       text NOT NULL,
    reply      text
);

CREATE TABLE baton_notifications (
    id       integer PRIMARY KEY,
    task_id  text NOT NULL,
    user_id  text,
    app_name text NOT NULL,
    is_read  integer NOT NULL DEFAULT 0,
    body     text NOT NULL
);
CREATE INDEX baton_notifications_task ON baton_notifications (task_id, id);
CREATE INDEX baton_notifications_user ON baton_notifications (user_id, id) WHERE user_id IS NOT NULL;

CREATE TABLE baton_deliveries (
    webhook text NOT NULL,
    id      integer NOT NULL,
    due     integer NOT NULL,
    tries   integer NOT NULL DEFAULT 0,
    body    text NOT NULL,
    PRIMARY KEY (webhook, id)
);
CREATE INDEX baton_deliveries_due ON baton_deliveries (webhook, due, id);

CREATE TABLE baton_lease (
    name       text NOT NULL,
    env        text NOT NULL,
    epoch      integer NOT NULL DEFAULT 0,
    holder     text NOT NULL DEFAULT '',
    expires_at integer NOT NULL DEFAULT 0
);
