"""From a model to draws: starting points, choosing and refining an approximation, NUTS and optimisers."""
