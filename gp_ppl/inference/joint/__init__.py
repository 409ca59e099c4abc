"""The routes to draws of the hyperparameters together with the GPs' values at the rows.

They are tried from the quickest to the most general: `fixed_sites`, `scale_mixture`, and `plain`.
"""
