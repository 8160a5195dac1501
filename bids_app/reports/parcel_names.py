"""The full names of the parcels of the HCP's multimodal atlas and of the Desikan-Killiany atlas."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from bids_app.reports import references as ref

# An area whose label is no abbreviation is named by the part of the cortex that it lies in.
_HCP_PARTS = {
    "somatosensory cortex": "1 2 3a",
    "paracentral lobule": "5L 5m 5mv",
    "cingulate motor cortex": "24dd 24dv",
    "supplementary motor cortex": "6ma 6mp",
    "premotor cortex": "55b 6a 6d 6r 6v",
    "posterior operculum": "43 OP1 OP2-3 OP4 PFcm",
    "auditory cortex": "52 A4 A5 TA2",
    "dorsal visual stream": "V3A V3B V6 V6A V7",
    "ventral visual stream": "V8",
    "lateral occipital cortex": "V3CD V4t",
    "occipitotemporal cortex": "PH",
    "lateral temporal cortex": "PHT TE1a TE1m TE1p TE2a TE2p",
    "ventral temporal cortex": "TF",
    "temporal pole": "TGd TGv",
    "superior parietal cortex": "7AL 7Am 7PC 7PL 7Pm",
    "inferior parietal cortex": "PF PFm PFop PFt PGi PGp PGs",
    "precuneus": "7m",
    "posterior cingulate cortex": "23c 23d 31a 31pd 31pv d23ab v23ab",
    "anterior cingulate cortex": "25 33pr a24 a24pr a32pr d32 p24 p24pr p32 p32pr s32",
    "medial prefrontal cortex": "8BM 9m 10r 10v",
    "frontal pole": "10d 10pp a10p p10p",
    "orbitofrontal cortex": "11l 13l 47m 47s",
    "inferior frontal cortex": "44 45 47l a47r p47r",
    "dorsolateral prefrontal cortex": "8Ad 8Av 8BL 8C 9a 9p 46 9-46d a9-46v p9-46v i6-8 s6-8",
}
_HCP_SERIES = {
    "frontal opercular area": "FOP1 FOP2 FOP3 FOP4 FOP5",
    "intraparietal area": "IP0 IP1 IP2",
    "intraparietal sulcus area": "IPS1",
    "lateral occipital area": "LO1 LO2 LO3",
    "parahippocampal area": "PHA1 PHA2 PHA3",
    "parieto-occipital sulcus area": "POS1 POS2",
    "posterior insular area": "PoI1 PoI2",
    "temporo-parieto-occipital junction": "TPOJ1 TPOJ2 TPOJ3",
    "ventromedial visual area": "VMV1 VMV2 VMV3",
    "visual area": "V2 V3 V4",
}
_HCP = {
    **{
        area: f"area {area}, {part}" for part, areas in _HCP_PARTS.items() for area in areas.split()
    },
    **{area: f"{name} {area[-1]}" for name, areas in _HCP_SERIES.items() for area in areas.split()},
    "3b": "primary somatosensory cortex",
    "4": "primary motor cortex",
    "A1": "primary auditory cortex",
    "AAIC": "anterior agranular insular complex",
    "AIP": "anterior intraparietal area",
    "AVI": "anterior ventral insular area",
    "DVT": "dorsal transitional visual area",
    "EC": "entorhinal cortex",
    "FEF": "frontal eye field",
    "FFC": "fusiform face complex",
    "FST": "fundus of the superior temporal sulcus",
    "H": "hippocampus",
    "IFJa": "anterior inferior frontal junction",
    "IFJp": "posterior inferior frontal junction",
    "IFSa": "anterior inferior frontal sulcus",
    "IFSp": "posterior inferior frontal sulcus",
    "Ig": "granular insular complex",
    "LBelt": "lateral auditory belt",
    "LIPd": "dorsal lateral intraparietal area",
    "LIPv": "ventral lateral intraparietal area",
    "MBelt": "medial auditory belt",
    "MI": "middle insular area",
    "MIP": "medial intraparietal area",
    "MST": "medial superior temporal area",
    "MT": "middle temporal area",
    "OFC": "orbitofrontal complex",
    "PBelt": "auditory parabelt",
    "PCV": "precuneus visual area",
    "PEF": "premotor eye field",
    "PI": "para-insular area",
    "PIT": "posterior inferotemporal complex",
    "PSL": "perisylvian language area",
    "PeEc": "perirhinal and ectorhinal cortex",
    "Pir": "piriform cortex",
    "PreS": "presubiculum",
    "ProS": "prostriate area",
    "RI": "retroinsular cortex",
    "RSC": "retrosplenial complex",
    "SCEF": "supplementary and cingulate eye field",
    "SFL": "superior frontal language area",
    "STGa": "anterior superior temporal gyrus",
    "STSda": "dorsal anterior superior temporal sulcus",
    "STSdp": "dorsal posterior superior temporal sulcus",
    "STSva": "ventral anterior superior temporal sulcus",
    "STSvp": "ventral posterior superior temporal sulcus",
    "STV": "superior temporal visual area",
    "V1": "primary visual cortex",
    "VIP": "ventral intraparietal complex",
    "VVC": "ventral visual complex",
    "pOFC": "posterior orbitofrontal complex",
}
_DESIKAN = {
    "bankssts": "banks of the superior temporal sulcus",
    "caudalanteriorcingulate": "caudal anterior cingulate cortex",
    "caudalmiddlefrontal": "caudal middle frontal gyrus",
    "corpuscallosum": "corpus callosum",
    "cuneus": "cuneus",
    "entorhinal": "entorhinal cortex",
    "frontalpole": "frontal pole",
    "fusiform": "fusiform gyrus",
    "inferiorparietal": "inferior parietal cortex",
    "inferiortemporal": "inferior temporal gyrus",
    "insula": "insula",
    "isthmuscingulate": "isthmus cingulate cortex",
    "lateraloccipital": "lateral occipital cortex",
    "lateralorbitofrontal": "lateral orbitofrontal cortex",
    "lingual": "lingual gyrus",
    "medialorbitofrontal": "medial orbitofrontal cortex",
    "middletemporal": "middle temporal gyrus",
    "paracentral": "paracentral lobule",
    "parahippocampal": "parahippocampal gyrus",
    "parsopercularis": "pars opercularis of the inferior frontal gyrus",
    "parsorbitalis": "pars orbitalis of the inferior frontal gyrus",
    "parstriangularis": "pars triangularis of the inferior frontal gyrus",
    "pericalcarine": "pericalcarine cortex",
    "postcentral": "postcentral gyrus",
    "posteriorcingulate": "posterior cingulate cortex",
    "precentral": "precentral gyrus",
    "precuneus": "precuneus",
    "rostralanteriorcingulate": "rostral anterior cingulate cortex",
    "rostralmiddlefrontal": "rostral middle frontal gyrus",
    "superiorfrontal": "superior frontal gyrus",
    "superiorparietal": "superior parietal cortex",
    "superiortemporal": "superior temporal gyrus",
    "supramarginal": "supramarginal gyrus",
    "temporalpole": "temporal pole",
    "transversetemporal": "transverse temporal gyrus",
}
_AROUND_A_LABEL = re.compile(r"^(?:[LR]_|(?:ctx-)?[lr]h[-_.])|_ROI$")


@dataclass(frozen=True, eq=False)
class KnownAtlas:
    title: str  # as it stands in a sentence
    reference: ref.Reference
    names: dict[str, str]  # by label, without its side

    def full_name(self, label: str) -> str | None:
        return self.names.get(_AROUND_A_LABEL.sub("", label))


HCP_MMP = KnownAtlas("the HCP's multimodal parcellation", ref.GLASSER, _HCP)
DESIKAN = KnownAtlas("the Desikan-Killiany atlas", ref.DESIKAN, _DESIKAN)


def recognise(labels: Iterable[str], *, is_own: bool) -> KnownAtlas | None:
    """The atlas that these labels come from.

    A user's ``own`` atlas must show most of a known one's parcels, since a label such as L_4 may
    mean anything there.
    """
    distinct = set(labels)
    for atlas in (HCP_MMP, DESIKAN):
        found = set(filter(None, map(atlas.full_name, distinct)))
        if len(found) > (len(atlas.names) / 2 if is_own else 0):
            return atlas
    return None
