import sys

from lvqstore._command import main

sys.exit(main())
