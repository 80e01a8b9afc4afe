# A scratch in which crowded cells spread faster, and division starts late.
units: {length: um, time: h}
domain: {x1: [0, 1900], x2: [0, 1400]}
boundary: {x2: periodic}
substrates:
  plastic: {speed: 45}
sensing: {radius: 25}
epsilon: 15 min                           # a lone cell diffuses at 250 µm²/h
growth: {rate: 0.05 /h, capacity: 1700 /mm^2}
parameters:
  crowd: 400 /mm^2                        # the density that doubles the diffusion
  lag: 12 h
rules:
  turning: 1 / (1 + density / crowd)      # cells in a crowd hold their course for longer
  division: 1 / (1 + exp((lag - t) / 2))
initial: abs(x1 - 950) > 300
population: 1400
regions:
  scratch: abs(x1 - 950) < 300
time: {end: 48, save_every: 4}
grid: {spacing: [20, 100]}
