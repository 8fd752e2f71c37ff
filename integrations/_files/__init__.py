"""From paths to a source of columns, with a reader for each format."""
