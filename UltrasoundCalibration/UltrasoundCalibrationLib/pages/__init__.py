"""The pages of the wizard. Only these, and tasks.py, use Qt."""
