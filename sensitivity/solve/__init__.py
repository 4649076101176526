"""From a numeric QP to a checked optimum: scaling, solvers, polish and the KKT system."""
