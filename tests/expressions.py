"""Formulas that use every operation, and a box to try them in."""

import numpy as np
from support import small

BOX = {"x1": [0.5, 2], "x2": [-1, 2], "x3": [1, 2]}
EXPRESSIONS = [
    "2 + 3*x1 - x2/2 + t",
    "(1 - x1)^2 + x1^0.5 + x2^4 + (x2 + 1)^3 + x1^-1.5 + 2^x2",
    "3 + sin(7*x1) + cos(x2*x3 - 9*t) * tanh(3*x2)",
    "exp(-30*x2^2) + log(4*x1) + sqrt(abs(x2)) + tan(x3 - 1)",
    "min(x1, x3)/max(x2, 0.5) + floor(3*x1) + mod(x2, 0.7) + 9 % x3",
    "(x1 < x2) + 2*(x2 >= 0.3) + (floor(x1) == 1) + where(x3 > 1.5, x1, 1/x1)",
    "4 + atan2(x2, x1 - 1) + hypot(x1 - 1, x2)",
    "hypot(x1 - 1, x2 - t) < 0.2",
]


def scenario(**changes):
    return small(
        domain=BOX, layout="stripes", initial=1, grid={"spacing": 0.5}, time={"end": 2}, **changes
    )


def random_points(count=4096):
    return np.random.default_rng(1).uniform([0.5, -1, 1, 0, 0], [2, 2, 2, 2, 1], (count, 5))
