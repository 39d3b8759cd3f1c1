"""The Nile's yearly flow at Aswan, 1871 to 1970, as a level that drifts.

nile.csv is in the public domain (Cobb 1978, Biometrika 65), in units of 1e8 cubic
metres. The two variances are the maximum-likelihood ones.
"""

import sympy as sp

from kfgen import Model, Sensor

level = sp.Symbol("level")
q, r = sp.symbols("q r", positive=True)

nile = Model(
    "nile",
    states=[level],
    params={q: 1469.1, r: 15099},
    transition=[level],
    Q=q,
    sensors=[Sensor("gauge", {"volume": level}, R=r)],
    P0=1e7,
)
