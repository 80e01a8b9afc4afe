# A template for your own picture, with realistic cells. Every line of its biology is explained.
units: {length: um, time: h}
domain: {x1: [0, 600], x2: [0, 900]}      # the size of the picture
substrates:
  laminin: {speed: 50, phenotype: 1}      # phenotype 1 senses furthest
  fibronectin: {speed: 25, phenotype: 0}
layout:
  type: fields
  concentrations:
    laminin: {type: file, path: micropattern.png, threshold: 0.5}   # where it is bright
  background: fibronectin
ecm: 1                                    # even, so nothing draws the cells in any direction
sensing: {radius: [10, 40]}               # at phenotypes 0 and 1
epsilon: 40 min                           # the mean time between turns
initial: x2 < 200                         # the cells start in a band along the bottom
population: 400
regions:
  upper_half: x2 > 450
time: {end: 48, save_every: 6}
grid: {spacing: 10}
