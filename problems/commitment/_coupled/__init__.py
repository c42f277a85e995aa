"""Cases with ramps, cost curves, start-up tiers, hourly limits, renewables, lines or stores.

Their hours or buses are coupled, so the basic model's table of prices cannot dispatch them. To read
the compiled search, start at `search`. The checker uses `lp_dispatch`, and certificates use `bound`
and `milp`.
"""
