"""Defining tasks: their functions, their signatures, and the context that a handler is given."""
