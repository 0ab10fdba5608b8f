"""`python -m bigdemog`."""

from bigdemog.command.main import main

raise SystemExit(main())
