"""Leading eigenpairs of any operator, and their derivatives. Knows nothing of lattices."""
