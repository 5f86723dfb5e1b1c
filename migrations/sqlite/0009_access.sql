-- The same as for PostgreSQL, where it is explained.
CREATE TABLE baton_audit (
    id      text PRIMARY KEY,
    at      integer NOT NULL,
    actor   text NOT NULL,
    action  text NOT NULL,
    target  text,
    details text NOT NULL,
    count   integer NOT NULL
);

CREATE INDEX baton_audit_at ON baton_audit (at, id);
CREATE INDEX baton_audit_actor ON baton_audit (actor, at, id);
CREATE INDEX baton_audit_target ON baton_audit (target, at, id) WHERE target IS NOT NULL;

CREATE TABLE baton_credentials (
    id           text PRIMARY KEY,
    kind         text NOT NULL,
    name         text NOT NULL,
    hash         text NOT NULL,
    rights       text NOT NULL,
    parent       text,
    created_by   text NOT NULL,
    created_at   integer NOT NULL,
    expires_at   integer,
    last_used_at integer
);

CREATE UNIQUE INDEX baton_credentials_key ON baton_credentials (name) WHERE kind = 'key';

CREATE TABLE baton_failures (
    app_name text PRIMARY KEY,
    count    integer NOT NULL
);
