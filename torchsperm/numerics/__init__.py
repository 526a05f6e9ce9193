"""Tools without physics: vectors, look-ups, packing, regions and threads."""
