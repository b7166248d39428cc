import sys

from pyomo_tsp.cli import main

sys.exit(main())
