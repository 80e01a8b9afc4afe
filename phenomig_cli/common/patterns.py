"""When noise is amplified so much that a pattern grows from it."""

PATTERN_GAIN = 10.0  # of the variance: ripples are then over three times those of chance
PATTERN_WARNING = (
    "an even spread of these cells is unstable, or nearly so, and a pattern grows from chance "
    "differences in their density. Where its clumps form cannot be predicted. Trust only its "
    "general look, and compare several values of micro.seed in `phenomig micro`. `meso` and "
    "`macro` have no noise, and may show no pattern at all."
)
