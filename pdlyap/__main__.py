import sys

from pdlyap.cli import main

sys.exit(main())
