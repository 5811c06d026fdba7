"""``python -m noncoplanar``."""

import sys

from noncoplanar.cli import main

sys.exit(main())
