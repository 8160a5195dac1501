"""The surfaces that an analysis rests on: the participant's own, or a template's."""
