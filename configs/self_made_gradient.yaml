# Cells use up an attractant, and follow the gradient that they make.
units: {length: um, time: h}
domain: {x1: [0, 1500], x2: [0, 600]}
boundary: {x2: periodic}                  # a strip of a much wider chamber
substrates:
  collagen: {speed: 60}
sensing: {radius: 25}
epsilon: 15 min
cues:
  food:                                   # even at the start, and slow to spread through a gel
    type: evolving
    initial: 1
    diffusion: 0.5 um^2/s
    change: -uptake * density * food / (food + 0.1)   # uptake slows as the food runs out
parameters:
  uptake: 200 um^2/h                      # the area that one cell clears in an hour
  pull: 20                                # 0 is the control
rules:
  direction: exp(pull * (ahead(food) - food))
initial: x1 < 200
population: 200
regions:
  far: x1 > 500
time: {end: 24, save_every: 2}
grid: {spacing: [20, 100]}
