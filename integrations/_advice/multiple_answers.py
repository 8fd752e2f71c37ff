"""Point out columns that probably hold several answers in each cell."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ctgpu._support.messages import Argument, Message
from ctgpu._support.text import some_names

from .._columns.profile import Profile
from .._columns.spellings import as_number, options_in

_SEPARATORS = ";|,"
_MOST_OPTIONS = 60


def advice_on_options(profiles: dict[Any, Profile]) -> Iterator[str]:
    separators = {name: _separator(profile) for name, profile in profiles.items()}
    if multiple := [name for name in separators if separators[name]]:
        yield Message(
            f"{some_names(multiple)} seems to hold several options in each answer; for a yes/no "
            "column of each, use ",
            Argument("split", {multiple[0]: separators[multiple[0]]}),
        )


def _separator(profile: Profile) -> str | None:
    """Find a separator that joins a few options, some of which also occur as whole answers."""
    if profile.kind != "labels":
        return None
    labels = [label for label in profile.labels if isinstance(label, str)]
    for separator in _SEPARATORS:
        joined = [label for label in labels if separator in label and as_number(label) is None]
        joined = [label for label in joined if len(options_in(label, separator)) > 1]
        if not joined:
            continue
        uses = Counter(option for label in joined for option in options_in(label, separator))
        alone = uses.keys() & {label.strip() for label in labels}
        # Free text has commas too, but hardly repeats what lies between them.
        if len(alone) > 1 and len(uses) <= min(_MOST_OPTIONS, (uses.total() + len(alone)) / 2):
            return separator
    return None
