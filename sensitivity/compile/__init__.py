"""From a Pyomo model to matrices whose entries are functions of its parameters."""
