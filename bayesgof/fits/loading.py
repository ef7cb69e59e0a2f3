"""`load`."""

import os

from bayesgof import models
from bayesgof.discovery import import_contents
from bayesgof.fits.fit import Fit
from bayesgof.fits.multistate import MultiStateFit
from bayesgof.io.saving import states
from bayesgof.io.saving.files import model_in, read_file
from bayesgof.io.saving.netcdf import Contents


def load(path: str | os.PathLike[str]) -> Fit | MultiStateFit:
    """Read a fit written by its `save`, in this release or any earlier one.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Fit or MultiStateFit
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
    return read_file(path, _fit_in)


def _fit_in(contents: Contents) -> Fit | MultiStateFit:
    return MultiStateFit(states.states_in(contents)) if states.PART in contents.header else Fit(model_in(contents))
