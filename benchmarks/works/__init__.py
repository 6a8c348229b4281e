"""The work that `run.py` times. Each module's `works(data_folder)` maps names to a `Work`."""
