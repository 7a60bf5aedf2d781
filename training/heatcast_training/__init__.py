"""Models, losses, tasks, the trainer and the saved-model format."""
