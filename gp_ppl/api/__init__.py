"""`build` and `fit`, and the `Model` and `Fit` that they return."""
