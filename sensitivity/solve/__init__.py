"""From a numeric QP to a checked optimum. `checked.py` takes these steps:

1. Scale the variables, constraints and costs (`scaling.py`).
2. Get an answer from the solver, or else from a fallback (`solvers/`).
3. Polish it, by solving the KKT equations on the active set that it suggests (`polish.py`).
4. Check it against its own terms (`refine/audit.py`), or faster, against typical sizes (`qp.py`).
5. If that fails, solve for a magnified correction, and check again (`refine/rounds.py`).
"""
