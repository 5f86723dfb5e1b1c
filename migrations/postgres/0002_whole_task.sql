-- Waiting for the table would hold up the running manager too, so this gives up soon and is tried again.
SET LOCAL lock_timeout = '2s';

-- An application may give the whole task as JSON, in place of the other columns. It is cleared once the manager has read it.
ALTER TABLE tasks ADD COLUMN task text, ALTER COLUMN commands SET DEFAULT '[]';
