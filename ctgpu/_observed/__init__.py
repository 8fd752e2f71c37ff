"""What the observed tables alone give, before any null table is made."""
