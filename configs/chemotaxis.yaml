# A chemotaxis chamber: cells on the bridge between two wells steer up a gradient.
units: {length: um, time: h}
domain: {x1: [0, 1000], x2: [0, 600]}
boundary: {x2: periodic}                  # a strip of a much longer bridge
substrates:
  collagen: {speed: 40}
sensing: {radius: 25}
epsilon: 30 min
cues:
  attractant: x1 / 1000                   # from 0 at one well to 1 at the other
parameters:
  pull: 20                                # 0 is the control. Here a quarter of the speed is drift
rules:
  # A heading is likelier if there is more attractant 25 µm ahead than under the cell.
  direction: exp(pull * (ahead(attractant) - attractant))
initial: 300 < x1 < 700
population: 200
regions:
  near_attractant: x1 > 700
  near_buffer: x1 < 300
time: {end: 24, save_every: 2}
grid: {spacing: 20}
