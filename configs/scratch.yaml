# A scratch assay: a sheet of dividing cells closes a gap. Run it with `meso` or `micro`.
units: {length: um, time: h}
domain: {x1: [0, 1900], x2: [0, 1400]}
boundary: {x2: periodic}
substrates:
  plastic: {speed: 45}
sensing: {radius: 25}
epsilon: 40 min
growth: {rate: 0.05 /h, capacity: 1700 /mm^2}
initial: abs(x1 - 950) > 300
population: 1400
regions:
  scratch: abs(x1 - 950) < 300
time: {end: 48, save_every: 2}
grid: {spacing: 20}
