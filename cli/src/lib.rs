//! The baton command: runs task files, and operates a Baton manager.
