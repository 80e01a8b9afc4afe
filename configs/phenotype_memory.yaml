# Cells that remember. A switch moves the phenotype only a third of the way to the one that the
# substrate induces, so a cell carries its sensing radius some way into the next region.
extends: smooth_gradient.yaml
kernel: {concentration: 8, memory: 0.67}
epsilon: 5e-3
rates: {switching: 4}
time: {end: 12, save_every: 1}
output: {phenotype_distribution: true}
