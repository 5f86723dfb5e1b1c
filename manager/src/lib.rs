//! Baton's manager: keeps every task in SQL and sends due ones to executors.
