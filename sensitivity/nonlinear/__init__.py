"""Smooth nonlinear models. Near a local optimum, such a model behaves like one QP.

These modules find the optimum and that QP. To first order, both solutions move alike with θ, so the
KKT code of LPs and QPs differentiates it. They need casadi, so they are imported only for a model
that is no LP or convex QP.
"""
