-- Published events, until `event_retention` has passed. `seq` counts with that of tasks, and times are milliseconds
-- since 1970. `started` is a JSON list of ids.
CREATE TABLE baton_events (
    seq          bigint PRIMARY KEY,
    id           text COLLATE "C" NOT NULL UNIQUE,
    name         text COLLATE "C" NOT NULL,
    key          text COLLATE "C",
    group_name   text COLLATE "C",
    published_at bigint NOT NULL,
    data         text NOT NULL,
    started      text NOT NULL
);

CREATE INDEX baton_events_name ON baton_events (name, seq);
CREATE INDEX baton_events_key ON baton_events (key, name, seq) WHERE key IS NOT NULL;
CREATE INDEX baton_events_group ON baton_events (group_name, seq) WHERE group_name IS NOT NULL;
