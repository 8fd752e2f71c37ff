"""Test a family of a dataset's pairs."""

from typing import Any


def screen(
    dataset: Any, pairing: Any, settings: Any, execution: Any, checkpoint: Any = None
) -> Any:
    return dataset.screen(pairing, settings, execution, checkpoint)
