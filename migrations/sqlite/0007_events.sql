-- The same as for PostgreSQL, where it is explained.
CREATE TABLE baton_events (
    seq          integer PRIMARY KEY,
    id           text NOT NULL UNIQUE,
    name         text NOT NULL,
    key          text,
    group_name   text,
    published_at integer NOT NULL,
    data         text NOT NULL,
    started      text NOT NULL
);

CREATE INDEX baton_events_name ON baton_events (name, seq);
CREATE INDEX baton_events_key ON baton_events (key, name, seq) WHERE key IS NOT NULL;
CREATE INDEX baton_events_group ON baton_events (group_name, seq) WHERE group_name IS NOT NULL;
