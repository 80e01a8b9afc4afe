# The stripe assay, case A: a short sensing radius on both substrates.
extends: stripes_caseB.yaml
substrates:
  laminin: {phenotype: 0}
