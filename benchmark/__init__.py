"""rcd_ros beside its peers, on the same graphs in one run. Start it with scripts/benchmark."""
