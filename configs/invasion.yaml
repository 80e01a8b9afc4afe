# Dividing cells invade up a gradient, and seldom switch phenotype.
units: {length: um, time: h}
domain: {x1: [0, 6000]}
substrates:
  collagen: {speed: 40}
ecm: exp(x1/250)
sensing: {radius: [10, 80]}
kernel: uniform
rates: {turning: 2 /h, switching: 0.02 /h}
growth: {rate: 0.04 /h, capacity: 1}
initial: x1 < 400
time: {end: 8 d, save_every: 8}
grid: {spacing: 10}
