"""The titles that people see in place of the columns' names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ctgpu._support.messages import Message, subject

from .selection import column_names
from .sources import Source


def with_labels(source: Source, labels: Any) -> Source:
    """The label of a column that was split goes before each of its options."""
    if labels is None:
        return source
    if not isinstance(labels, Mapping) or not all(isinstance(one, str) for one in labels.values()):
        example = '{"age": "Age, years"}'
        wanted = f" must map columns to their titles, such as {example}, got {labels!r}"
        raise ValueError(Message(subject("labels"), wanted))
    if names := [name for name in labels if name not in source.gone]:
        column_names(source, "labels", names)
    of_options = {
        option: labels[name] + option.removeprefix(str(name))
        for name, options in source.options.items()
        if name in labels
        for option in options
    }
    return replace(source, labels=of_options | dict(labels))
