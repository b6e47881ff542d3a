"""The figures. Each kind is a file in `kinds/`; the other files are what they share."""

# Every kind, in the report's order. The command's help reads this, so Matplotlib must not be imported here.
KINDS = ("phase", "sampling", "error", "success", "time", "runs", "scaling", "fixed-points", "landscape")
