"""How the code runs: compiling, work in slices, the warm-up and process settings."""
