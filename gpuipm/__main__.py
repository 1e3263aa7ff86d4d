"""`python -m gpuipm` is the `gpuipm` command."""

from gpuipm.cli.main import main

raise SystemExit(main())
