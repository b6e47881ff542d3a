"""Statistics of a sweep's runs: the 50% point of a success curve, its limit at infinite size, and paired tests."""
