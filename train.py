"""The same as `risnet train`."""

import sys

from risnet.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
