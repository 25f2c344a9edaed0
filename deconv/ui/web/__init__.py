"""The page in the browser, and its local server."""
