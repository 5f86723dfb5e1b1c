//! Baton's executor: runs tasks stage by stage, as a program or as a library.
