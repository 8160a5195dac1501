"""Meshes and voxel lattices: finite elements, smoothing, resampling, volume to surface."""
