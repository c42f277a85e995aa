"""Cases with ramps, cost curves, start-up tiers, hourly limits or renewables."""
