"""What OUTPUT_DIR holds: names, maps, sidecars and stored fits."""
