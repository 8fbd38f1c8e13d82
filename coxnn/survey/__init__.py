"""What LowRankCoxTime learns from an additive model before it trains its networks."""
