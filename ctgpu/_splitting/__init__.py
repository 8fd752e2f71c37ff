"""Small p-values by multilevel splitting."""
