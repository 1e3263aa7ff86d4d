"""The CPU back end, and the compiled loops' machinery. Imports the top of `backend`."""
