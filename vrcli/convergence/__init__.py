"""`vrmc convergence`: a scheme's weak and strong orders, and Giles's diagnostics. Read `levels.py` first."""
