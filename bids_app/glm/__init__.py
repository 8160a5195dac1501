"""Time: design, contrasts, autoregressive noise, per-vertex evidence, the classical tests."""
