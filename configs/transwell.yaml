# A transwell invasion assay: cells cross a gel towards serum, and leave through the membrane.
units: {length: um, time: h}
domain: {x1: [0, 320]}                    # the depth in the gel. Cells move only up or down
substrates:
  gel: {speed: 15}                        # along that one axis
sensing: {radius: 20}
epsilon: 30 min
parameters:
  membrane: 300 um
  pull: 5                                 # 0 is the control, with serum on both sides
cues:
  serum: x1 / membrane
growth: {death: 5 /h}                     # how fast cells at the membrane pass through it
rules:
  direction: exp(pull * (ahead(serum) - serum))
  death: x1 > membrane                    # so the cells that are lost are those that have crossed
initial: x1 < 20
population: 50000
regions:
  not_yet_through: 1
time: {end: 48, save_every: 4}
grid: {spacing: 5}
