"""What the user sees while a command works: messages and the progress bar."""
