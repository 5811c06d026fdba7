"""The baselines and their pairs."""

from pathlib import Path

import numpy as np

from noncoplanar.estimators.usable import longest_pairs, survey_pairs
from noncoplanar.files.results import write_rows
from noncoplanar.jobs.loading import Options, load_instrument
from noncoplanar.studies.featured import featured_pairs


def survey_baselines(array: Path, baselines: Path, pairs: Path, pair_limits: Options) -> None:
    instrument = load_instrument(array, pair_limits)
    names, lengths = instrument.array.names, np.linalg.norm(instrument.baselines_m, axis=1)
    write_rows(
        baselines,
        (
            {"baseline": f"L{n}", "first": names[i], "second": names[j], "length_m": lengths[n]}
            for n, (i, j) in enumerate(zip(instrument.first, instrument.second, strict=True))
        ),
    )
    longest = {pair.name for pair in longest_pairs(instrument)}
    featured = {pair.name for pair in featured_pairs(instrument)}
    write_rows(
        pairs,
        (
            {
                "estimator": pair.name,
                "crossing_deg": pair.crossing_deg,
                "tilt_deg": pair.tilt_deg,
                "left_out": pair.left_out,
                "longest": pair.name in longest,
                "featured": pair.name in featured,
            }
            for pair in survey_pairs(instrument)
        ),
    )
