"""Networks from files and from other tools."""
