"""The Network of a PyPSA network, as `Network.optimize` sees it."""

from pomodel.io.pypsa_net.network import from_pypsa

__all__ = ["from_pypsa"]
