"""Enqueues tasks and follows them, by way of a manager or a transaction."""
