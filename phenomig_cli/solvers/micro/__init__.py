"""Single cells, as a velocity-jump walk with phenotype switches."""
