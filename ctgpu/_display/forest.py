"""A forest plot of ratios on a log scale, as a line of text or a small picture for each ratio."""

from dataclasses import dataclass

import numpy as np

_CHARACTERS, _PIXELS, _MARGIN = 21, 200, 6


@dataclass(frozen=True)
class Forest:
    ratios: np.ndarray  # [ratio, 3]: each estimate, and the ends of its interval

    @property
    def limits(self) -> tuple[float, float]:
        """The range that holds 1 and every finite value. An open interval runs off its end."""
        finite = np.append(self.ratios[(self.ratios > 0) & np.isfinite(self.ratios)], 1)
        return finite.min() / 1.2, finite.max() * 1.2

    def _places(self, values: np.ndarray) -> np.ndarray:
        """From 0 at the lower limit to 1 at the upper limit."""
        low, high = self.limits
        return np.log(values.clip(low, high) / low) / np.log(high / low)

    def as_text(self) -> list[str]:
        """The axis, and then a line for each ratio. A bar marks a ratio of 1."""
        one = round(self._places(np.ones(1))[0] * (_CHARACTERS - 1))
        lines = [f"{'1':>{one + 1}}".ljust(_CHARACTERS)]
        places = np.rint(self._places(self.ratios) * (_CHARACTERS - 1))
        for (estimate, low, high), (ratio, least, most) in zip(places, self.ratios, strict=True):
            marks = ["─" if low <= place <= high else " " for place in range(_CHARACTERS)]
            marks[one] = "┼" if least <= 1 <= most else "│"
            if not np.isnan(estimate):
                marks[int(estimate)] = {0: "<", np.inf: ">"}.get(ratio, "●")
            lines.append("".join(marks))
        return lines

    def as_svg(self) -> list[str]:
        """The axis, and then a picture for each ratio."""
        one = _MARGIN + self._places(np.ones(1))[0] * _PIXELS
        shapes = [f'<text x="{one:.0f}" y="14" text-anchor="middle" fill="currentColor">1</text>']
        places = _MARGIN + self._places(self.ratios) * _PIXELS
        for (estimate, low, high), ratio in zip(places, self.ratios[:, 0], strict=True):
            shapes.append(f'<path d="M{one:.0f} 0v18" stroke="#999"/>')
            if not np.isnan(low):
                shapes[-1] += f'<path d="M{low:.0f} 9H{high:.0f}" stroke="currentColor"/>'
            if 0 < ratio < np.inf:
                shapes[-1] += f'<circle cx="{estimate:.0f}" cy="9" r="3.5" fill="currentColor"/>'
        size = f'width="{_PIXELS + 2 * _MARGIN}" height="18"'
        return [f'<svg {size} style="display:block">{shape}</svg>' for shape in shapes]
