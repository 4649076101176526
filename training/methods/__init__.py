"""The methods that make a policy from a history, and the choices that they make."""
