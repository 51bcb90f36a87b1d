"""One module per topic, each with a `run()` that prints Markdown tables."""
