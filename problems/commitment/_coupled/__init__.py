"""Cases with ramps, cost curves, start-up tiers, hourly limits, renewables, lines or stores."""
