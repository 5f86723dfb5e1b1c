-- SQLite cannot wake another process. This only keeps the versions of the two databases alike.
SELECT 1;
