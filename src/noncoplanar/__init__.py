"""Source directions and error ellipses for noncoplanar antenna arrays.

After Shao, Ho, Meierbachtol and Anderson, ESS Open Archive preprint essoar.10507768. Equation
numbers throughout are that paper's. The names in ``__all__`` are the whole public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from noncoplanar.calibrating.pipeline import calibrate
    from noncoplanar.correlating.pipeline import correlate
    from noncoplanar.errors import InputError
    from noncoplanar.estimators.catalogue import make_estimator
    from noncoplanar.io.arrays import read_array
    from noncoplanar.locating.pipeline import locate
    from noncoplanar.model.array import AntennaArray
    from noncoplanar.model.instrument import Instrument
    from noncoplanar.model.sky import unit_vector
    from noncoplanar.studies.layouts.decision import compare
    from noncoplanar.triangulating.pipeline import triangulate

__version__ = "0.4.0"
__all__ = [
    "AntennaArray",
    "InputError",
    "Instrument",
    "calibrate",
    "compare",
    "correlate",
    "locate",
    "make_estimator",
    "read_array",
    "triangulate",
    "unit_vector",
]

# Loaded on first use, so that `--help` and the workflow's jobs import only what they need.
_MODULES = {
    "AntennaArray": "model.array",
    "InputError": "errors",
    "Instrument": "model.instrument",
    "calibrate": "calibrating.pipeline",
    "compare": "studies.layouts.decision",
    "correlate": "correlating.pipeline",
    "locate": "locating.pipeline",
    "make_estimator": "estimators.catalogue",
    "read_array": "io.arrays",
    "triangulate": "triangulating.pipeline",
    "unit_vector": "model.sky",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULES[name]}")
    globals()[name] = getattr(module, name)  # so that it is loaded only once
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
