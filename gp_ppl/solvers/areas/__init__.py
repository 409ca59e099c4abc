"""The exact GP for a term on areas, by the sparse precision of its graph."""
