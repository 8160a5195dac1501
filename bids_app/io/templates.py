"""Fill TemplateFlow's cache with every file that an analysis may need."""

import sys

from bids_app.errors import SurfbayesError
from bids_app.inputs.anatomy.templates import cache_folder, fetch_templates

if __name__ == "__main__":
    try:
        print(f"{len(fetch_templates())} template files are in {cache_folder()}.")
    except SurfbayesError as failure:
        print(failure, file=sys.stderr)
        sys.exit(failure.exit_code)
