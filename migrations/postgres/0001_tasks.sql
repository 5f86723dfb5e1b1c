-- JSON is kept as text, since jsonb refuses \u0000 and rewrites numbers. Times that the manager compares are
-- milliseconds since 1970. Keys use the "C" collation, which is the quickest and never changes with the system.

CREATE TABLE tasks (
    -- An application may give these in an INSERT. The default id is a UUIDv7.
    id          text COLLATE "C" PRIMARY KEY DEFAULT (
                    lpad(to_hex((extract(epoch FROM clock_timestamp()) * 1000)::bigint), 12, '0') || '7'
                    || substr(replace(gen_random_uuid()::text, '-', ''), 14))::uuid::text,
    app_name    text COLLATE "C",
    commands    text NOT NULL,
    kws         text,
    next_run    timestamptz,
    cron        text,
    priority    bigint DEFAULT 0,
    max_retries bigint DEFAULT 0,

    -- It may read these.
    status      text COLLATE "C" NOT NULL DEFAULT 'IDLE',
    exit_code   integer,
    result      text,
    error       text,

    -- These are the manager's own.
    seq         bigint NOT NULL DEFAULT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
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
    state       text
) WITH (fillfactor = 42, autovacuum_vacuum_scale_factor = 0.05);

-- A plain task is in the primary key and in this index; the partial ones cost only the tasks that use them.
-- `shelf` is the status as a number, but for QUEUED and EXECUTED, which have that of FINISHED. So a task that
-- finishes changes no indexed column, and with the room that `fillfactor` leaves, its update touches no index.
-- It is null in a row that an application has just inserted.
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

-- Results that follow those in tasks.result, while a task with large results is under way.
CREATE TABLE baton_results (
    task_id text COLLATE "C" NOT NULL,
    stage   bigint NOT NULL,
    result  text NOT NULL,
    PRIMARY KEY (task_id, stage)
);

CREATE TABLE baton_dependents (
    task_id      text COLLATE "C" NOT NULL,
    seq          bigint NOT NULL,
    dependent_id text NOT NULL,
    PRIMARY KEY (task_id, seq)
);

-- Executors, types, limits of applications: small, and read whole at the start of a term.
CREATE TABLE baton_registry (
    kind text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    body text NOT NULL,
    PRIMARY KEY (kind, name)
);

CREATE TABLE baton_tallies (
    number bigint PRIMARY KEY,
    body   text NOT NULL
);

-- What managers without the lease ask of the one that has it.
CREATE TABLE baton_requests (
    id         text COLLATE "C" PRIMARY KEY,
    created_at bigint NOT NULL,
    body       text NOT NULL,
    reply      text
);

CREATE TABLE baton_notifications (
    id       bigint PRIMARY KEY,
    task_id  text COLLATE "C" NOT NULL,
    user_id  text COLLATE "C",
    app_name text NOT NULL,
    is_read  bigint NOT NULL DEFAULT 0,
    body     text NOT NULL
);
CREATE INDEX baton_notifications_task ON baton_notifications (task_id, id);
CREATE INDEX baton_notifications_user ON baton_notifications (user_id, id) WHERE user_id IS NOT NULL;

-- Notifications that a webhook has yet to accept. The body is a copy, so retention need not wait for a receiver.
CREATE TABLE baton_deliveries (
    webhook text COLLATE "C" NOT NULL,
    id      bigint NOT NULL,
    due     bigint NOT NULL,
    tries   bigint NOT NULL DEFAULT 0,
    body    text NOT NULL,
    PRIMARY KEY (webhook, id)
);
CREATE INDEX baton_deliveries_due ON baton_deliveries (webhook, due, id);

-- One row: whose database this is, and which of its managers leads.
CREATE TABLE baton_lease (
    name       text NOT NULL,
    env        text NOT NULL,
    epoch      bigint NOT NULL DEFAULT 0,
    holder     text NOT NULL DEFAULT '',
    expires_at bigint NOT NULL DEFAULT 0
);
