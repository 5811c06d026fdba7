"""The versions of Python and of the libraries that can change a result.

Run as a script, this prints them as JSON. It imports nothing else from the package, so that the
Python of another environment can run it.
"""

import json
from functools import cache
from importlib.metadata import version
from platform import python_version

LIBRARIES = ("numpy", "scipy", "matplotlib", "pandas", "pyproj", "openpyxl")


@cache
def installed_versions() -> dict[str, str]:
    """Return the version of this Python and of each library, by name."""
    return {"python": python_version()} | {name: version(name) for name in LIBRARIES}


if __name__ == "__main__":
    print(json.dumps(installed_versions()))
