# Case A for `phenomig reduced`, the model with plain diffusion.
extends: stripes_caseA.yaml
epsilon: 0.1
