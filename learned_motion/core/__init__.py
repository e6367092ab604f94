"""Plain data: grids, geometries, studies, motion and results."""
