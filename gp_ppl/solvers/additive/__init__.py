"""The GP in weight space, for terms with finitely many features: fixed effects, splines and random effects."""
