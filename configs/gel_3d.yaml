# Cells leave a spheroid through a 3D gel, where one laminin-rich channel leads up the gradient.
units: {length: um, time: h}
domain: {x1: [-320, 320], x2: [-320, 320], x3: [0, 640]}
substrates:
  channel: {speed: 120, phenotype: 1}
  gel: {speed: 50, phenotype: 0.2}
layout:
  type: fields
  concentrations: {channel: "hypot(x1 - 90, x2) < 90"}
  background: gel
ecm: {type: linear, along: x3, start: 0.3, slope: 0.01}
sensing: {radius: [10, 50]}
epsilon: 30 s
initial: {type: gaussian, center: [0, 0, 150], sigma: 60}
time: {end: 2 d, save_every: 12}
grid: {spacing: 10}
