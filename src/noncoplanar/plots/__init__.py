"""What the figures of every use share: the style, the sky map and the wording."""
