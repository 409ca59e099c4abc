"""The routes to draws of the hyperparameters together with the GPs' values at the rows.

Several GPs try `fixed_sites` first, and Student-t noise tries `scale_mixture`. What is left goes to NUTS, in `plain`.
"""
