"""GPs as weighted sums of basis functions: HSGP, periodic series and features."""
