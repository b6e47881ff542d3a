"""One point in more detail than a sweep stores: its theory, its instance and its run."""
