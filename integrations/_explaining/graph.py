"""The graph of the links that are still direct. Removing a link must not disconnect its ends."""

from collections import defaultdict

import numpy as np


class DirectLinks:
    def __init__(self, ends: np.ndarray, screened: set[frozenset[int]] | None) -> None:
        """`screened` has the pairs that were tested, or is None if all pairs were."""
        self.neighbours: dict[int, set[int]] = defaultdict(set)
        self._screened = screened
        for x, y in ends.tolist():
            self.neighbours[x].add(y)
            self.neighbours[y].add(x)

    def remove(self, x: int, y: int, controls: tuple[int, ...]) -> bool:
        """Remove the link between x and y, and return whether it was removed.

        The link stays if a control is linked to neither end, or if the ends would be disconnected.
        """
        of_x, of_y = self.neighbours[x], self.neighbours[y]
        if not all(control in of_x or control in of_y for control in controls):
            return False
        of_x.remove(y)
        of_y.remove(x)
        if self._joins_unseen(x, y, controls) or self._are_connected(x, y):
            return True
        of_x.add(y)
        of_y.add(x)
        return False

    def _joins_unseen(self, x: int, y: int, controls: tuple[int, ...]) -> bool:
        """Whether the pair of a control and an end was left out of the screen.

        With a target, a control can have a real link to a feature that the result does not list.
        """
        return self._screened is not None and any(
            frozenset((control, end)) not in self._screened
            for control in controls
            for end in (x, y)
        )

    def _are_connected(self, x: int, y: int) -> bool:
        seen, waiting = {x}, [x]
        for column in waiting:
            if not self.neighbours[column].isdisjoint(self.neighbours[y]):
                return True
            waiting += self.neighbours[column] - seen
            seen |= self.neighbours[column]
        return False
