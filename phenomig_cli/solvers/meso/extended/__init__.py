"""`meso` for cells that follow rules, differ from each other, or have gamma speeds.

The cells of one type, with one node of each trait, are a *cohort*. Each has its own f, speeds and
steps. Cohorts meet only in their crowding.
"""
