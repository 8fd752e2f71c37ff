"""Figures, and labels that matplotlib shows literally instead of as mathematics."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from ctgpu._support.text import shorten_apart

# Installed fonts that are tried first for characters which the default font lacks.
_BROAD_FONTS = (
    "Noto Sans",
    "PingFang",
    "Hiragino",
    "Microsoft YaHei",
    "Yu Gothic",
    "Arial Unicode",
)


def check_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'plots need the plot extra: pip install ".[plot]" in the ctgpu folder'
        ) from error


def new_figure(width: float, height: float) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def plain_text(texts: Iterable[str]) -> dict[str, Any]:
    """Return matplotlib text properties that show these strings as they are."""
    from matplotlib import rcParams

    fallbacks = _fallback_fonts(frozenset("".join(texts)), tuple(rcParams["font.family"]))
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*rcParams["font.family"], *fallbacks],
    }


def label_cells(
    ax: Any, rows: Sequence[str], columns: Sequence[str], width: int, size: float
) -> None:
    """Name the rows and columns of an image."""
    rows, columns = (shorten_apart(side, width) for side in (rows, columns))
    style = plain_text([*rows, *columns]) | {"fontsize": size}
    slant = (
        {"rotation": 90}
        if len(columns) > 24
        else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    )
    ax.set_yticks(range(len(rows)), rows, **style)
    ax.set_xticks(
        range(len(columns)), columns, **style, **(slant if max(map(len, columns)) > 3 else {})
    )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.grid(visible=False)


@cache
def _fallback_fonts(characters: frozenset[str], families: tuple[str, ...]) -> list[str]:
    from matplotlib import font_manager

    def lacking(path: Any, wanted: set[int]) -> set[int]:
        return wanted - font_manager.get_font(path).get_charmap().keys()

    default = font_manager.findfont(font_manager.FontProperties(family=list(families)))
    wanted = lacking(default, set(map(ord, characters)))
    chosen: list[str] = []
    upright = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(
        upright, key=lambda font: (not font.name.startswith(_BROAD_FONTS), font.name)
    ):
        if not wanted:
            break
        if font.weight == 400 and "Last Resort" not in font.name:
            try:
                rest = lacking(font.fname, wanted)
            except (OSError, RuntimeError):
                continue
            if rest != wanted:
                wanted, chosen = rest, [*chosen, font.name]
    return chosen
