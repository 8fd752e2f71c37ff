"""The one place that turns coded rows into counts."""
