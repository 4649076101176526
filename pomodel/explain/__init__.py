"""Why a dispatch is what it is, how it moves, or why there is none."""
