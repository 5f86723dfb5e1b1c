//! An application's own executor.
