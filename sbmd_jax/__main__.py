"""`python -m sbmd_jax` is the `sbmd` command."""

import sys

from sbmd_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
