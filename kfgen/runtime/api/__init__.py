"""API: the public names of a generated module. It may import all of the runtime."""
