"""Pairs of columns, with the information that they share."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ctgpu._statistics.information import Information, strength

_FEWEST_WITH_A_LEVEL = 20


@dataclass(frozen=True)
class Links:
    """Arrays are [link]."""

    ends: np.ndarray  # [link, 2]: places among the columns
    n: np.ndarray
    information: Information

    @classmethod
    def joined(cls, ends: np.ndarray, parts: Iterable[tuple[np.ndarray, Information]]) -> "Links":
        """Join runs of pairs. `parts` yields the `n` and the information of each run in turn."""
        totals, fields = [np.zeros(0, np.int64)], [np.zeros((len(Information._fields), 0))]
        for n, information in parts:
            totals.append(n)
            fields.append(np.array(information))
        return cls(ends, np.concatenate(totals), Information(*np.concatenate(fields, axis=1)))

    def __len__(self) -> int:
        return len(self.n)

    def take(self, ids: np.ndarray) -> "Links":
        information = Information(*(field[ids] for field in self.information))
        return Links(self.ends[ids], self.n[ids], information)

    def rest_on_few_rows(self) -> np.ndarray:
        """Mark the links in which a column varies no more than if about two rows were unusual.

        Variation is measured by entropy.
        """
        entropy = np.minimum(self.information.row_entropy, self.information.column_entropy)
        return entropy < 2.5 * np.log(self.n.clip(min=1))

    def strengths(
        self, observations: float, targeted: bool, excess: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each link's strength, in a dataset with this number of `observations`.

        If `excess` is given, it is scaled in place of the links' excess information.
        """
        excess = self.information.excess if excess is None else excess
        coverage = self.n / max(observations, 1)
        room = self.information.room(targeted)
        room = np.maximum(room, _least_room(self.n) * self.rest_on_few_rows())
        # Rounding removes the last digits, which depend on the order of levels and columns.
        return strength(excess, room, coverage).round(12)


def _least_room(n: np.ndarray) -> np.ndarray:
    """Return about the entropy of a column with one rare level.

    As a floor on a link's room, this keeps a link that rests on very few rows from seeming strong.
    """
    rare = np.minimum(_FEWEST_WITH_A_LEVEL, n / 4)
    return rare * np.log(n.clip(min=1) / rare.clip(min=1))
