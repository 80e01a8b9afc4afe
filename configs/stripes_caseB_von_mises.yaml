# Case B with phenotypic variance.
extends: stripes_caseB.yaml
# The kernel as printed (von_mises) has period 1, and cannot tell phenotype 0 from 1.
kernel: {type: half_von_mises, concentration: 2}
