"""The additive Cox model, by Newton's method in NumPy and SciPy."""
