"""The nearest-neighbour GP (Vecchia 1988), with rows grouped into blocks (Guinness 2018)."""
