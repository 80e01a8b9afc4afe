# Two substrates that blend into each other, under ridges of ECM. At this ε cells go far
# between turns, so `meso` and `micro` are right and `macro` is only a sketch.
domain: {x1: [0, 4], x2: [0, 3]}
substrates:
  laminin: {speed: 2.0, phenotype: 1}
  fibronectin: {speed: 0.6, phenotype: 0}
layout:
  type: fields
  concentrations:
    laminin: 1.2 + sin(1.5*x1)
    fibronectin: 1.2 + cos(2*x2)
ecm: 0.3 + x2 + 0.8*sin(1.5*x1)^2
sensing: {radius: [0.1, 0.6]}
kernel: half_von_mises
epsilon: 0.08
initial: {type: gaussian, center: [1.8, 1.0], sigma: 0.35}
time: {end: 4, save_every: 0.5}
grid: {spacing: 0.05}
