"""Programs, their solvers and the certification of answers. Sees released bounds only."""
