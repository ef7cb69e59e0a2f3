"""`load`."""

import os

from bayesgof import models
from bayesgof.discovery import import_contents
from bayesgof.fits.fit import Fit
from bayesgof.io.saving.files import read_model


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`, in this release or any earlier one.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Fit
        The fit with the columns that were saved, ready for any check, prediction or `refit`.

    Raises
    ------
    FileFormatError
        If the file is missing, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "lung.nc"))
    ...     bg.load(pathlib.Path(folder, "lung.nc")).formula
    'Surv(time, status == 2) ~ sex'
    """
    # Each model's folder registers its call when it is imported.
    import_contents(models.__name__, models.__path__)
    return Fit(read_model(path))
