"""Machines: what the algorithms run on. They know nothing of filters.

`contract` says what a machine provides, and `ops`, `functions` and `storage` are the
vocabulary that algorithms are written in. This layer imports no other.
"""
