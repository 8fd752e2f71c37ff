"""Turn a source from any library into columns, with their codes, levels, order and use."""
