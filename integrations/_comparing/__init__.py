"""From groups of rows to the table that compares them."""
