# A co-culture: fast fibroblasts and slow, dividing tumour cells meet across a gap.
units: {length: um, time: h}
domain: {x1: [0, 1500], x2: [0, 600]}
boundary: {x2: periodic}
substrates:
  plastic: {speed: 20}
sensing: {radius: 25}
epsilon: 40 min
cell_types:                               # equal numbers, on the two sides of a 500 µm gap
  fibroblast: {share: 1, initial: x1 < 500}
  tumour: {share: 1, initial: x1 > 1000}
growth: {rate: 0.03 /h}                   # doubling in 23 h
rules:
  # The name of a type is 1 for its own cells, and 0 for the others.
  speed: where(fibroblast, 2.5, 1)        # 50 and 20 µm/h
  division: where(tumour, 1, 0.3)
population: 200
regions:
  gap_by_fibroblasts: 500 < x1 < 750
  gap_by_tumour: 750 < x1 < 1000
time: {end: 48, save_every: 4}
grid: {spacing: 25}
