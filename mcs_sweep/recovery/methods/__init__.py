"""The methods that go from a start to a candidate for the factors, and the tools that they share."""
