"""From events, confounds, participants and Stats Models to designs and contrasts."""
