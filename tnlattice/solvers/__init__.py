"""The solvers, side by side behind one protocol, and the choice among them."""
