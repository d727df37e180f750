"""Tiles of paths, couplings between grids, samplings and merged moments."""
