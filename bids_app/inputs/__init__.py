"""Which files belong together; anatomy and templates; series brought to a structure."""
