"""The manual as a site: scripts/site runs `__main__`, and mkdocs.yml names `hooks` and `docstrings`."""
