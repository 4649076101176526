"""The Network of a pandapower net, as `pandapower.rundcopp` sees it."""

from pomodel.grid.readers.pandapower_net.network import from_pandapower

__all__ = ["from_pandapower"]
