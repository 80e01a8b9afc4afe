# Case B for `phenomig reduced`, with phenotypic variance.
extends: stripes_caseB_von_mises.yaml
epsilon: 0.1
