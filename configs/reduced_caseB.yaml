# Case B for `phenomig reduced`, the model with plain diffusion.
extends: stripes_caseB.yaml
epsilon: 0.1
