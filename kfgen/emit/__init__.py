"""From scalar operations to the text of a module."""
