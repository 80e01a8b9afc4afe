"""Functions of place and time: evaluated, bounded, averaged and compiled. And the grid."""
