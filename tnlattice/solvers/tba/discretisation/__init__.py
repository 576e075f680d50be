"""The equations on a contour and in a basis, as one residual of finitely many unknowns."""
