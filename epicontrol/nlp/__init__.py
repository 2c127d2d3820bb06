"""A description becomes a scaled nonlinear program, on CasADi or pyomo.dae, and IPOPT solves it."""
