-- Neither change reads or rewrites a row, but the first needs the table to itself for a moment. The short limit keeps
-- it from holding up tasks while it waits behind a long transaction. The manager then tries again. Autovacuum gives
-- way after one second.
SET LOCAL lock_timeout = '1500ms';

-- Only an application leaves `seq` out, so this default wakes the manager when that application commits. A trigger
-- would need a function, which a dump of these tables would lack. The manager polls too, so no notice is sent where it
-- could do harm:
--   * a transaction that has sent one cannot be prepared for a two-phase commit;
--   * transactions that have sent one commit one at a time, so only the holder of the advisory lock does;
--   * a commit fails if the queue of notices is full.
ALTER TABLE tasks ALTER COLUMN seq SET DEFAULT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint + CASE
    WHEN current_setting('max_prepared_transactions') <> '0' THEN 0
    WHEN NOT pg_try_advisory_xact_lock(1650553967, 1) THEN 0
    WHEN pg_notification_queue_usage() > 0.01 THEN 0
    ELSE length(pg_notify('baton_inserted', '')::text)
END;

-- A page needs room for two versions of each of its rows, and no more. A value that an operator has chosen is kept.
DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_class WHERE oid = 'tasks'::regclass AND 'fillfactor=42' = ANY(reloptions)) THEN
        ALTER TABLE tasks SET (fillfactor = 47);
    END IF;
END $$;

SET LOCAL lock_timeout = 0;
