"""The outline of a field's walls, as flat facets, and what it leaves open on any grid."""
