"""What a point means: `resolve` turns it into its configuration, on which alone its result depends."""
