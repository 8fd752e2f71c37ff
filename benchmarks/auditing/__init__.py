"""The frames, references and checks of `audit.py`."""
