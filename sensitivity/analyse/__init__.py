"""Questions about an optimum: degeneracy, kinks, ranges, checks and labelled views."""
