-- Who has changed what, until `audit_retention` has passed. `count` is how many tasks it changed, and grows with each
-- commit of a bulk action. Times are milliseconds since 1970.
CREATE TABLE baton_audit (
    id      text COLLATE "C" PRIMARY KEY,
    at      bigint NOT NULL,
    actor   text COLLATE "C" NOT NULL,
    action  text COLLATE "C" NOT NULL,
    target  text COLLATE "C",
    details text NOT NULL,
    count   bigint NOT NULL
);

CREATE INDEX baton_audit_at ON baton_audit (at, id);
CREATE INDEX baton_audit_actor ON baton_audit (actor, at, id);
CREATE INDEX baton_audit_target ON baton_audit (target, at, id) WHERE target IS NOT NULL;

-- Named keys and the dashboard's sessions. `hash` is the SHA-256 of the secret, and `parent` the key that began a session.
CREATE TABLE baton_credentials (
    id           text COLLATE "C" PRIMARY KEY,
    kind         text NOT NULL,
    name         text COLLATE "C" NOT NULL,
    hash         text NOT NULL,
    rights       text NOT NULL,
    parent       text COLLATE "C",
    created_by   text NOT NULL,
    created_at   bigint NOT NULL,
    expires_at   bigint,
    last_used_at bigint
);

CREATE UNIQUE INDEX baton_credentials_key ON baton_credentials (name) WHERE kind = 'key';

-- How many tasks have ever failed for good, so that an alert outlasts the manager that was to send it.
CREATE TABLE baton_failures (
    app_name text COLLATE "C" PRIMARY KEY,
    count    bigint NOT NULL
);
