"""From a source of any library to columns: their codes, levels, order and use."""
