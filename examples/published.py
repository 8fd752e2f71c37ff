"""Tables and results as printed in the papers that `docs/methods.md` lists."""

import numpy as np

TABLES = {
    # Berrett and Samworth 2021, table 1
    "marital_education": [
        [18, 36, 21, 9, 6],
        [12, 36, 45, 36, 21],
        [6, 9, 9, 3, 3],
        [3, 9, 9, 6, 3],
    ],
    # Berrett and Samworth 2021, table 3
    "eye_colour": [[20, 30, 10, 15, 10], [25, 15, 12, 20, 10]],
    # Tygert 2012, table 3
    "danish_polls": [
        [416, 268],
        [45, 22],
        [338, 160],
        [13, 6],
        [131, 66],
        [18, 10],
        [47, 16],
        [20, 8],
        [129, 92],
        [22, 9],
        [76, 32],
    ],
    # Tygert 2012, table 7
    "treatment_termination": [
        [21, 12, 38],
        [4, 4, 2],
        [3, 2, 2],
        [1, 1, 3],
        [0, 1, 0],
        [4, 2, 2],
        [36, 14, 27],
    ],
    # Tygert 2012, table 11
    "nomination_polls": [
        [15, 21],
        [69, 103],
        [57, 66],
        [4, 4],
        [19, 33],
        [31, 37],
        [57, 91],
        [8, 8],
        [65, 49],
    ],
    # Tygert 2012, table 15
    "prior_lithium": [[22, 16, 19], [7, 0, 6], [19, 11, 31], [6, 4, 5], [15, 5, 13]],
    # Howell 2015
    "tea_tasting": [[3, 1], [1, 3]],
    # Howell 2015
    "civil_unions": [[35, 9], [60, 41]],
    # Sulewski 2019, tables 11 and 12
    "sulewski_2x3": [[24, 12, 16], [11, 23, 14]],
    # Sulewski 2019, tables 13 and 14
    "sulewski_3x3": [[36, 38, 57], [17, 6, 25], [35, 36, 50]],
    # Sulewski 2019, tables 17 and 18
    "arthritis": [[7, 2, 5], [10, 0, 1]],
}

# Tygert: p-values with the column totals fixed.
TYGERT_TESTS = ("chi2", "g", "freeman_tukey", "nll", "frobenius")
TYGERT = {
    "danish_polls": (0.0868, 0.0906, 0.0959, 0.0905, 0.00838),
    "treatment_termination": (0.145, 0.292, 0.493, 0.132, 0.0286),
    "nomination_polls": (0.123, 0.138, 0.157, 0.114, 0.0344),
    "prior_lithium": (0.276, 0.171, 0.0794, 0.235, 0.199),
}

# Statistics and effect sizes, rounded as printed.
STATISTICS = {
    "marital_education": {"chi2": 23.6},
    "tea_tasting": {"chi2": 2},
    "civil_unions": {"chi2": 5.5},
    "sulewski_2x3": {
        "mou": 0.248,
        "chi2": 8.272,
        "g": 8.436,
        "neyman": 9.356,
        "abs_chi": 1.427,
        "lms": 1.484,
        "t3": 24.08,
    },
    "sulewski_3x3": {
        "mou": 0.091,
        "chi2": 5.996,
        "g": 6.798,
        "neyman": 9.833,
        "abs_chi": 1.275,
        "lms": 1.462,
        "t3": 12.245,
    },
    "arthritis": {"mou": 0.4032, "chi2": 4.907, "abs_chi": 3.497, "lms_m": 14.059, "t3": 3.271},
}
# Berrett and Samworth give 0.0235 for marital_education's χ², from their rounded statistic.
ASYMPTOTIC_PVALUES = {
    "marital_education": {"chi2": 0.0233, "g": 0.0205},
    "tea_tasting": {"chi2": 0.1573},
    "civil_unions": {"chi2": 0.019},
}

# Berrett and Samworth, from 999 draws each.
USP_TESTS = ("usp", "chi2", "g", "fisher")
USP_PVALUES = {
    "marital_education": {"usp": 0.001, "fisher": 0.02},
    "eye_colour": {"usp": 0.08, "chi2": 0.169, "g": 0.148, "fisher": 0.17},
}
SPARSE_POWER = (0.89, 0.29, 0.59, 0.66)  # at epsilon = 0.06 and n = 100
EYE_COLOUR_POWER = (0.578, 0.491, 0.497, 0.499)  # from 1,000 redrawn tables

# Robson: every table with row totals 4, 5 and column totals 4, 2, 3, with four misprints mended.
# Each key is a table's first row. Its value is (chances in 630, χ², partitioned χ²).
ROBSON = {
    (2, 1, 1): (180, 0.225, 0.225),
    (1, 1, 2): (120, 1.2375, 1.275),
    (2, 0, 2): (90, 2.25, 2.4),
    (1, 2, 1): (60, 3.2625, 3.225),
    (3, 0, 1): (60, 3.2625, 3.225),
    (3, 1, 0): (40, 3.9375, 3.975),
    (2, 2, 0): (30, 4.95, 5.1),
    (1, 0, 3): (20, 5.9625, 6.225),
    (0, 2, 2): (15, 6.3, 6.9),
    (0, 1, 3): (10, 6.975, 8.025),
    (4, 0, 0): (5, 9.0, 9.6),
}

# Sulewski, without tables that have an empty cell. Scenario: pattern, n, MoU and powers.
SULEWSKI_TESTS = ("chi2", "g", "neyman", "abs_chi", "lms", "t3")
SULEWSKI = {
    "I": ([[-1, 0, 0], [0, 0, 1]], 100, 0.2, (0.766, 0.793, 0.863, 0.892, 0.924, 0.513)),
    "II": ([[-1, -1, 0], [1, 1, 0]], 75, 0.4, (0.979, 0.974, 0.977, 0.997, 0.997, 0.889)),
    "III": ([[-1, 0, 1], [1, 0, -1]], 30, 0.6, (0.984, 0.983, 0.984, 0.985, 0.984, 0.962)),
    "IV": (
        [[-1, -0.5, 0], [-0.5, 0, 0.5], [0, 0.5, 1]],
        100,
        0.09,
        (0.107, 0.12, 0.223, 0.258, 0.391, 0.085),
    ),
    "V": (
        [[-1, -0.5, 0], [0, 0, 0], [1, 0.5, 0]],
        100,
        0.2,
        (0.751, 0.783, 0.844, 0.825, 0.886, 0.611),
    ),
    "VI": ([[-1, 0, 1], [0, 0, 0], [1, 0, -1]], 40, 0.4, (0.836, 0.867, 0.892, 0.75, 0.851, 0.798)),
}
# For the uniform 2×3 table, by n.
SULEWSKI_CRITICAL_VALUES = {
    100: {"chi2": 6.028, "g": 6.195, "neyman": 6.79, "abs_chi": 1.351, "lms": 1.393, "t3": 16.627},
    25: {"chi2": 5.252, "abs_chi": 2.633, "lms_m": 2.949, "t3": 3.665},
}


def sulewski_cells(pattern: list[list[float]]) -> np.ndarray:
    return (1 + 0.9 * np.array(pattern)) / np.size(pattern)


def _checkerboard(rows: int, columns: int) -> np.ndarray:
    return (-1.0) ** np.indices((rows, columns)).sum(axis=0)


def _halving(rows: int, columns: int) -> np.ndarray:
    cells = 0.5 ** np.indices((rows, columns)).sum(axis=0)
    return cells / cells.sum()


def sparse_cells(epsilon: float) -> np.ndarray:
    cells = _halving(5, 8)
    cells[:2, :2] += epsilon * _checkerboard(2, 2)
    return cells


def dense_cells(epsilon: float) -> np.ndarray:
    return 1 / 48 + epsilon * _checkerboard(6, 8)


def multiplicative_cells(epsilon: float) -> np.ndarray:
    cells = _halving(4, 4) * (1 + epsilon * _checkerboard(4, 4))
    return cells / cells.sum()


def rare_level_cells(rate: float, n: int) -> np.ndarray:
    """Independent 2×2 cells whose top-left one expects rate² observations, whatever n is."""
    margin = np.array([rate / n**0.5, 1 - rate / n**0.5])
    return np.outer(margin, margin)
