"""Small helpers for any layer. They import nothing else of the package."""
