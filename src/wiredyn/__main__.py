"""`python -m wiredyn` is the command."""

from wiredyn.command import main

raise SystemExit(main())
