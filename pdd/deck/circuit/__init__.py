"""SPICE netlists and thermal networks: from their text to one checked list of elements."""
