# Adhesive lanes on a ground that cells cannot enter, from a picture.
units: {length: um, time: h}
pixel_size: 2 um
walls: {type: file, path: lanes.png, threshold: 0.5, range: [1, 0]}   # open where it is bright
substrates:
  fibronectin: {speed: 40}
sensing: {radius: 25}
epsilon: 45 min
initial: x1 < 120
population: 300
regions:
  wide: x1 > 150 and x2 > 330
  slanted: x1 > 150 and 120 < x2 < 330
  narrow: x1 > 150 and x2 < 120
time: {end: 48, save_every: 2}
grid: {spacing: 5}
