"""The Pyomo models of the grid, composed of parts. Begin with `compose.py`.

This folder is the only statement of the equations. Powers are in MW and costs in $/h. The file of
each part has its data, its constraints, its words and its columns in the result tables.
"""
