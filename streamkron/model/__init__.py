"""What every method shares: fitting, resuming, updating, dropping, merging, saving and loading."""
