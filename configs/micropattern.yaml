# A micropattern from a picture: laminin where it is bright, fibronectin elsewhere.
units: {length: um, time: h}
domain: {x1: [0, 600], x2: [0, 900]}
substrates:
  laminin: {speed: 3.3 um/min, phenotype: 0.6}
  fibronectin: {speed: 1 um/min, phenotype: 0}
layout:
  type: fields
  concentrations:
    laminin: {type: file, path: micropattern.png, threshold: 0.5}
  background: fibronectin
ecm: {type: linear, along: x2, start: 0.5, slope: 10 /mm}
sensing: {radius: [10, 50]}
epsilon: 10 s
initial: {type: plateau, between: [20, 220], shoulder: 40}
time: {end: 6 d, save_every: 12}
grid: {spacing: 5}
