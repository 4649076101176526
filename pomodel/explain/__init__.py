"""Why a plan is what it is, and how it moves."""
