# A drug, added half way through, slows the cells that are filling a gap.
units: {length: um, time: h}
domain: {x1: [0, 1500], x2: [0, 600]}
boundary: {x2: periodic}
substrates:
  plastic: {speed: 45}
sensing: {radius: 25}
epsilon: 40 min
parameters:
  added: 12 h
  effect: 0.25                            # the share of the speed that is left. 1 is the control
rules:
  speed: where(t > added, effect, 1)      # each cell slows down at its next turn
initial: abs(x1 - 750) > 250
population: 600
regions:
  gap: abs(x1 - 750) < 250
time: {end: 24, save_every: 1}
grid: {spacing: 25}
