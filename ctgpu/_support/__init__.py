"""Leaves that know nothing of tables."""
