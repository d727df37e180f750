"""This layer runs paths: dynamics on time grids, couplings between grids, samplings and growing samples."""
