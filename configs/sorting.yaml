# Two cell types, mixed at the start, sort into patches. The patches grow from chance, so
# phenomig warns that where they form cannot be predicted.
units: {length: um, time: h}
domain: {x1: [0, 600], x2: [0, 600]}
boundary: periodic
substrates:
  plastic: {speed: 30}
sensing: {radius: 40}
epsilon: 20 min
cell_types: {red: 1, green: 1}
parameters:
  crowd: 500 /mm^2
  dislike: 1                              # 0 is the control
rules:
  # A heading is less likely if there are many cells of the other type 40 µm ahead.
  direction: exp(-dislike * where(red, ahead(density(green)), ahead(density(red))) / crowd)
population: 360
micro: {cells: 20000}
time: {end: 24, save_every: 2}
grid: {spacing: 20}
