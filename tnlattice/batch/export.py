"""A stored scan as CSV."""

from pathlib import Path

import xarray as xr

from tnlattice.batch.storage import write_atomically


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """One line for each level of each point."""
    frame = dataset.to_dataframe(dim_order=dataset["energies"].dims)
    write_atomically(path, frame.to_csv)
