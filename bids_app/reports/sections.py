"""The sections and sentences that only some analyses have, in the order in which they stand.

To add a section, write a function of a ``Guard`` and a ``Source`` that yields ``Section`` objects,
and list it here. To add to the methods paragraph, list a function of a record that returns whole
sentences. Each is called for every analysis, and gives nothing where it does not apply.
"""

from collections.abc import Callable, Iterable

from bids_app.derivatives.record import GroupRecord, ParticipantRecord, Record
from bids_app.reports.alignment import alignment_sections
from bids_app.reports.between_people import dependence_sentence, spread_sections
from bids_app.reports.noise_components import noise_component_sections
from bids_app.reports.page import Guard, Section
from bids_app.reports.rois import roi_sections, roi_sentences
from bids_app.reports.source import Source

SectionWriter = Callable[[Guard, Source], Iterable[Section]]

# After the contrasts, at both levels.
RESULTS: list[SectionWriter] = [roi_sections]

# After the group's table of participants and its design.
PARTICIPANTS: list[SectionWriter] = [spread_sections]

# Among the diagnostics, at both levels.
DIAGNOSTICS: list[SectionWriter] = [alignment_sections, noise_component_sections]

# After the nuisance terms. A group's paragraph has them too, from its participants' records.
FIRST_LEVEL_SENTENCES: list[Callable[[ParticipantRecord], str]] = []

# After the group's design and models.
GROUP_SENTENCES: list[Callable[[GroupRecord], str]] = [dependence_sentence]

# In a last paragraph, after the active regions and their test, at both levels.
INFERENCE_SENTENCES: list[Callable[[Record], str]] = [roi_sentences]
