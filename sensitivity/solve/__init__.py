"""From a compiled program and a batch of θ to checked solutions. Begin with `batch.py`.

`generation.py` repeats that solve while constraints are missing, and `integers.py` repeats both in
its search for whole values. No solver is trusted: every answer is polished on its active set, and
must pass `check.py`.
"""
