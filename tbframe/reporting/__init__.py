"""One self-contained HTML page for a model or a result."""
