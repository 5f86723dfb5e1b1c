-- SQLite frees a row as it deletes it. This only keeps the versions of the two databases alike.
SELECT 1;
