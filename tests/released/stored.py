"""Unpacking the run folder of an earlier release, and comparing today's tables with its own."""

import shutil
import tarfile

import pandas as pd

from tests.forked import blank_picture

# Rounding error itself, which differs between machines.
ROUNDING_ROWS = ["grid_above", "grid_mirror", "grid-retrieval", "grid-residual"]
ROUNDING_COLUMNS = "residual|worst_above|worst_beneath|^measured$"
# A source within 10⁻⁵ of a pair's plane has an error of thousands of degrees. That comes from the
# root of a tiny difference, so its fifth digit depends on the library for linear algebra.
UNBOUNDED_DEG = 1000
UNBOUNDED_COLUMNS = ("_error_deg", "semi_major_deg", "total_deg")


def copy_inputs(release, folder):
    for name in ("config.yaml", "site.csv"):
        shutil.copy(release / name, folder)
    return folder


def unpack(path, folder):
    """Write an archive's files into a folder, with today's dates, as a plain copy would."""
    with tarfile.open(path) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def unpack_run(release, folder):
    """The release's run of every study. Blank pictures stand for its figures, to save space."""
    unpack(release / "run.tar.xz", folder)
    (folder / "figures/layouts").mkdir(parents=True)
    for name in (folder / "figures.txt").read_text().split():
        (folder / name).write_bytes(blank_picture(name.rpartition(".")[2]))
    (folder / "figures.txt").unlink()
    return copy_inputs(release, folder)


def assert_same_table(found, released, name="", rtol=1e-6):
    """New columns may follow the old. One part in 10⁶ is far above rounding; one trial shows."""
    assert list(found.columns[: released.shape[1]]) == list(released.columns), name
    rows = ~released.isin(ROUNDING_ROWS).any(axis=1)
    columns = released.columns[~released.columns.str.contains(ROUNDING_COLUMNS)]
    assert len(found) == len(released), name
    errors = released.columns[released.columns.str.endswith(UNBOUNDED_COLUMNS)]
    found, released = (t.assign(**t[errors].clip(upper=UNBOUNDED_DEG)) for t in (found, released))
    pd.testing.assert_frame_equal(
        found.loc[rows, columns], released.loc[rows, columns], rtol=rtol, atol=1e-12, obj=name
    )
