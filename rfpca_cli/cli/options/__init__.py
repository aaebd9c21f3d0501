"""The options, each declared once, and how Typer is shown them."""
