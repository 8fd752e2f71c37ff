"""From tables and settings to p-values."""
