import sys

from p2d_bms.cli import main

sys.exit(main())
