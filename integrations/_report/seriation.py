"""Order columns and levels so that patterns are easy to see."""

import numpy as np


def by_theme(strength: np.ndarray, themes: np.ndarray) -> np.ndarray:
    """Order columns so that related ones lie side by side, from strengths [column, column].

    The themes come in their order, and the columns without one (−1) last.
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = 1 - np.nan_to_num(strength[np.triu_indices(len(strength), 1)])
    order = np.asarray(leaves_list(linkage(distances, "average", optimal_ordering=True)))
    return order[np.argsort(np.where(themes < 0, np.inf, themes)[order], kind="stable")]


def along_diagonal(counts: np.ndarray, is_ordered: list[bool]) -> list[np.ndarray]:
    """Order the rows and the columns of a table that has no empty level.

    A side that is not ordered already follows the first axis of a correspondence analysis.

    >>> counts = np.array([[9, 1, 1], [1, 1, 9], [3, 9, 2]])
    >>> [order.tolist() for order in along_diagonal(counts, [False, True])]
    [[0, 2, 1], [0, 1, 2]]
    """
    orders = [np.arange(size) for size in counts.shape]
    if all(is_ordered):
        return orders
    margins = counts.sum(axis=1), counts.sum(axis=0)
    expected = np.outer(*margins) / counts.sum()
    # Padded margins keep one rare level from taking the axis for itself.
    scales = [np.sqrt(margin + margin.mean() / 4) for margin in margins]
    left, _, right = np.linalg.svd((counts - expected) / np.outer(*scales), full_matrices=False)
    # A level's score is the mean score of its observations on the other side.
    scores = [
        (counts - expected) @ (right[0] / scales[1]) / margins[0],
        (left[:, 0] / scales[0]) @ (counts - expected) / margins[1],
    ]
    # The axis has an arbitrary sign. Make it rise along an ordered side, or else along the rows.
    lead = int(is_ordered[1])
    direction = -1 if (scores[lead] * margins[lead]) @ orders[lead] < 0 else 1
    return [
        order if keeps else np.argsort((direction * own).round(12), kind="stable")
        for order, own, keeps in zip(orders, scores, is_ordered, strict=True)
    ]
