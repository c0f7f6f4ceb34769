"""What a run will cost in memory, time and disk, by arithmetic alone. Nothing here imports torch."""
