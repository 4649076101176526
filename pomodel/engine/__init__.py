"""How the Pyomo models are solved fast: compiled once, screened, and run in series."""
