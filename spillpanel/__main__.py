"""``python -m spillpanel`` runs the command."""

from spillpanel.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
