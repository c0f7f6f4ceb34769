"""The figures of a report. `chart.py` draws them, and each other file chooses those of one topic."""
