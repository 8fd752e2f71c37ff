"""From paths to a source of columns."""
