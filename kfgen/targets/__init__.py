"""Other languages and layouts for the same filter. `table.py` lists them."""
