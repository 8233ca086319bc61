import sys

from lvqstore._cli import main

sys.exit(main())
