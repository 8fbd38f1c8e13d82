"""What each part of LowRankCoxTime gains, on each family of tables."""
