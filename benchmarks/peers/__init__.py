"""The other filters, a module each.

A module offers any of `filter`, `filter_many`, `smooth` and `step`. Each takes a
Problem and a Size, and gives an Entry for every setting that might be the fastest.
"""
