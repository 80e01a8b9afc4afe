# Cells that differ: some stay faster than others, and each varies its speed.
units: {length: um, time: h}
domain: {x1: [-800, 800], x2: [0, 1200]}
boundary: {x2: periodic}
substrates:
  fibronectin: {speed: 30}                # the mean over all cells
sensing: {radius: 25}
epsilon: 30 min
traits:
  vigour: {type: lognormal, cv: 0.4}      # drawn once for each cell, with a mean of 1
speed_distribution: {type: gamma, cv: 0.5}   # drawn again at every turn
rules:
  speed: vigour
initial: abs(x1) < 50                     # a narrow band
population: 240
regions:
  far: abs(x1) > 300                      # set both cv to 0, and few cells get here
time: {end: 24, save_every: 2}
grid: {spacing: [20, 300]}               # nothing changes along the band
