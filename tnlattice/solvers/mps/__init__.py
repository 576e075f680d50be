"""Matrix product states on height paths. docs/mps.md has the method."""
