"""From measured delays or arrival times to directions with a status."""
