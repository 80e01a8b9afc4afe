# A wave of ECM travels through a periodic channel. For `micro` or `meso`: it changes in time.
domain: {x1: [0, 6], x2: [0, 2]}
boundary: {x1: periodic}
substrates:
  collagen: {speed: 1.5, phenotype: 1}
ecm: 1.1 + sin(2*pi*(x1 - 0.1*t)/3)
sensing: {radius: [0.05, 0.5], weight: uniform}
speed_distribution: {type: beta, max_speed: 3, concentration: 8}
epsilon: 0.05
initial: 1
time: {end: 24, save_every: 2}
grid: {spacing: 0.1}
