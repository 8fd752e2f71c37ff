"""Colours for levels. No two differ by red against green alone."""

import numpy as np

BLUE, VERMILION = "#0072B2", "#D55E00"
# Neighbours differ in lightness as well as in hue.
UNORDERED = (
    "#2B5F9E", "#F2B134", "#8FC7E8", "#8A4F9E", "#C9C2B2",
    "#1F2F4D", "#F0A9C8", "#8A5A1E", "#F6E8A6", "#5B7083",
)  # fmt: skip
# From light to dark.
RAMP = ("#F7E7A1", "#9AD0D3", "#4A9CC9", "#2F5DA8", "#241C5E")


def level_colours(count: int, is_ordered: bool) -> list[str]:
    """Return a colour for each level. `count` must not exceed the length of `UNORDERED`."""
    if not is_ordered:
        return list(UNORDERED[:count])
    # Two levels need not be as far apart as the ramp's ends.
    return [along_ramp(place / max(count - 1, 1.34)) for place in range(count)]


def along_ramp(position: float) -> str:
    """The colour at a position from 0 to 1."""
    stops = np.linspace(0, 1, len(RAMP))
    channels = np.array([_channels(colour) for colour in RAMP]).T
    return "#" + bytes(round(np.interp(position, stops, channel)) for channel in channels).hex()


def ink_on(colour: str) -> str:
    """Black or white, whichever is more legible on a colour."""
    luminance = np.dot((np.array(_channels(colour)) / 255) ** 2.2, (0.2126, 0.7152, 0.0722))
    return "#000" if luminance > 0.18 else "#fff"


def _channels(colour: str) -> list[int]:
    return list(bytes.fromhex(colour.removeprefix("#")))
