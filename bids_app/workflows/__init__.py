"""nipype interfaces, and the ``init_*_wf`` builders that wire them."""
