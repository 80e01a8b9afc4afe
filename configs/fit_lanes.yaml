# Speeds and persistence, fitted to simulated tracks. No cell was measured for this example: `micro`
# made the tracks, with speeds of 57 and 21 um/h, an epsilon of 30 min and a position error of 1 um.
extends: own_assay.yaml
fit:
  vary:
    substrates.laminin.speed: [5, 300]
    substrates.fibronectin.speed: [5, 300]
    epsilon: [2 min, 5 h]
  data:
    - {type: tracks, path: simulated_tracks.csv, length_scale: 0.65 um, time_scale: 10 min}
