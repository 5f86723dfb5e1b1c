-- By default autovacuum pauses so often that it frees the rows of only a few thousand tasks a second, and a busier table
-- would grow without end. A limit that an operator has given the table is kept.
DO $$ BEGIN
    IF NOT EXISTS (
        SELECT FROM pg_class, unnest(reloptions) AS option
        WHERE oid = 'tasks'::regclass AND option LIKE 'autovacuum_vacuum_cost%'
    ) THEN
        ALTER TABLE tasks SET (autovacuum_vacuum_cost_limit = 2000);
    END IF;
END $$;
