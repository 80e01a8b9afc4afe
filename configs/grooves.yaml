# Contact guidance: a spot of cells spreads further along grooves than across them.
units: {length: um, time: h}
domain: {x1: [-600, 600], x2: [-600, 600]}
substrates:
  plastic: {speed: 35}
sensing: {radius: 25}
epsilon: 45 min
parameters:
  align: 2                                # 0 is a flat dish, and below 0 the grooves run along x2
rules:
  # The grooves are far finer than a cell, so they are not drawn. They favour headings along x1.
  direction: exp(align * (2 * h1^2 - 1))
initial: {type: gaussian, center: 0, sigma: 60}
population: 500
regions:
  across: abs(x2) > 200
  along: abs(x1) > 200
time: {end: 24, save_every: 2}
grid: {spacing: 20}
