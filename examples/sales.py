"""A trend with twelve seasons, for the simulated monthly series in sales.csv."""

from kfgen.series import noise, seasonal, trend

sales = (trend() + seasonal(12) + noise()).model("sales", measure="sales")
