"""The parts of a run: fitting and testing its methods, its record, its results and its folder."""
