"""The figures. `drawing.draw` prepares a `Sheet`, and a file of `kinds/` draws on it. The other files are shared."""

# Every kind, in the report's order. The command's help reads this, so Matplotlib must not be imported here.
KINDS = ("phase", "sampling", "error", "success", "time", "convergence", "runs", "scaling", "fixed-points", "landscape")
