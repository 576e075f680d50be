"""Path spaces, contraction plans and the operators built on them."""
