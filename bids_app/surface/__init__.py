"""Meshes, finite elements, smoothing, resampling, and volume to surface."""
