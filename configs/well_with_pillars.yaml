# Cells climb an ECM gradient through pillars in a round well. Run it with `meso` or `micro`.
units: {length: um, time: h}
domain: {x1: [0, 600], x2: [0, 600]}
walls: >
  hypot(x1 - 300, x2 - 300) > 280
  or (hypot(x1 % 100 - 50, x2 % 100 - 50) < 25 and 100 < x1 < 500 and 200 < x2 < 400)
substrates:
  collagen: {speed: 35}
ecm: exp(x2/150)
sensing: {radius: 40}
epsilon: 30 min
initial: {type: gaussian, center: [300, 110], sigma: 40}
population: 300
regions:
  near: x2 < 200
  far: x2 > 400
time: {end: 72, save_every: 3}
grid: {spacing: 5}
