"""Generated exothermic reactors, and whether nonlinear_dmc keeps them below their limit."""
