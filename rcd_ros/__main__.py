import sys

from rcd_ros.cli.main import as_process

sys.exit(as_process())
