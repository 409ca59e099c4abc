import sys

from gp_ppl.cli import main

if __name__ == "__main__":
    sys.exit(main())
