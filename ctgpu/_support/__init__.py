"""General utilities that know nothing of tables."""
