import sys

from rcd_ros.cli.main import main

sys.exit(main())
