"""From columns of integer codes to the tables of their pairs."""
