"""A reader for each file format, and how a format is told from a file's contents."""
