"""Durable functions: the steps and waits of one call."""
