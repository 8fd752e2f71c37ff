"""Every kind of input as one thing: named columns that arrive in batches of rows."""
