"""`python -m risnet` is the `risnet` command."""

import sys

from risnet.cli import main

sys.exit(main())
