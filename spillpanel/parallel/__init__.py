"""The one way to run many fits: see `runner.run_tasks`."""
