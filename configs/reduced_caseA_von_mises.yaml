# Case A for `phenomig reduced`, with phenotypic variance.
extends: stripes_caseA_von_mises.yaml
epsilon: 0.1
