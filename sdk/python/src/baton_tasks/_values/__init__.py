"""Carries values through JSON, by their annotations. Only this folder needs pydantic."""
