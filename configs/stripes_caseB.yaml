# The stripe assay of Lorenzi, Loy and Villa, case B: laminin induces a long sensing radius.
units: {length: 100 um, time: h}   # what a bare number means; `5 um` or `2 d` work too
domain: {x1: [0, 6], x2: [-6, 6]}
substrates:
  laminin: {speed: 2.0, phenotype: 1}
  fibronectin: {speed: 0.6, phenotype: 0}
layout: {type: stripes, across: x1, order: [laminin, fibronectin, laminin]}
ecm: {type: linear, along: x2, start: 0.1, slope: 1}   # cells turn towards more matrix
sensing: {radius: [0.05, 0.5], weight: edge}           # the radius at phenotypes 0 and 1
kernel: dirac                                          # no phenotypic variance
epsilon: 1e-3                                          # mean time between turns, and switches
initial: {type: plateau, along: x2, between: [-5, 0], shoulder: 1}
time: {end: 48, save_every: 1}
grid: {spacing: 0.05}
