"""The Network of a pandapower net, as `pandapower.rundcopp` sees it."""

from pomodel.io.pandapower_net.network import from_pandapower

__all__ = ["from_pandapower"]
