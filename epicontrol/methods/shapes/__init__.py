"""Plans whose controls have a shape that one nonlinear program cannot give them."""
