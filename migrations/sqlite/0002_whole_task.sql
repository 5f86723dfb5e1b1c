ALTER TABLE tasks ADD COLUMN task text;

-- SQLite's manual gives this as the way to change a default without rewriting the table.
PRAGMA writable_schema = ON;
UPDATE sqlite_master SET sql = replace(sql, 'commands    text NOT NULL,', 'commands    text NOT NULL DEFAULT ''[]'',')
    WHERE type = 'table' AND name = 'tasks';
PRAGMA writable_schema = RESET;
