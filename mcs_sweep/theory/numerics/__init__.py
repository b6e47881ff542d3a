"""General numerical tools: adaptive integrals and tables of smooth functions."""
