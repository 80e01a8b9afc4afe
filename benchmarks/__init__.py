"""Speed and cost, as ratios within one run."""
