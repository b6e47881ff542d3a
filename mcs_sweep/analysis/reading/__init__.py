"""What a Dataset says about its cells.

| File | Job |
|---|---|
| `selection.py` | its dimensions and variables |
| `configurations.py` | what each cell computes, from the attributes |
| `models.py` | the model of a cell, and theory's lines for it |
| `guard.py` | whether the attributes describe the cells at all |
| `tidy.py` | any selection brought to one form |
| `thresholds.py`, `phases.py` | the solver's errors, and theory's, judged by a threshold |
| `validity.py`, `provenance.py`, `wording.py` | notes and names for figures and tables |
"""
