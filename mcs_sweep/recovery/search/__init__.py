"""Which methods, starts and ranks are tried, and when the search ends."""
