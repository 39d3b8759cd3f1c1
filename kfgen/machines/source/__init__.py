"""Source machine: the one that writes an algorithm down, for another compiler."""
