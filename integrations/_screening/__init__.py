"""From a source to tables, and from their p-values to the result."""
