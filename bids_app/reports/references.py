"""The works that a methods paragraph may cite."""

from typing import NamedTuple
from unicodedata import normalize


class Reference(NamedTuple):
    citation: str  # as it stands in the text
    entry: str
    doi: str


MEJIA = Reference(
    "Mejia et al., 2020",
    "Mejia, A. F., Yue, Y. R., Bolin, D., Lindgren, F., & Lindquist, M. A. (2020). A Bayesian "
    "general linear modeling approach to cortical surface fMRI data analysis. Journal of the "
    "American Statistical Association, 115(530), 501-520.",
    "10.1080/01621459.2019.1611582",
)
LINDGREN = Reference(
    "Lindgren et al., 2011",
    "Lindgren, F., Rue, H., & Lindström, J. (2011). An explicit link between Gaussian fields and "
    "Gaussian Markov random fields: the stochastic partial differential equation approach. "
    "Journal of the Royal Statistical Society: Series B, 73(4), 423-498.",
    "10.1111/j.1467-9868.2011.00777.x",
)
BOLIN = Reference(
    "Bolin & Lindgren, 2015",
    "Bolin, D., & Lindgren, F. (2015). Excursion and contour uncertainty regions for latent "
    "Gaussian models. Journal of the Royal Statistical Society: Series B, 77(1), 85-106.",
    "10.1111/rssb.12055",
)
WORSLEY = Reference(
    "Worsley et al., 2002",
    "Worsley, K. J., Liao, C. H., Aston, J., et al. (2002). A general statistical analysis for "
    "fMRI data. NeuroImage, 15(1), 1-15.",
    "10.1006/nimg.2001.0933",
)
FRISTON = Reference(
    "Friston et al., 1998",
    "Friston, K. J., Fletcher, P., Josephs, O., Holmes, A., Rugg, M. D., & Turner, R. (1998). "
    "Event-related fMRI: characterizing differential responses. NeuroImage, 7(1), 30-40.",
    "10.1006/nimg.1997.0306",
)
GLOVER = Reference(
    "Glover, 1999",
    "Glover, G. H. (1999). Deconvolution of impulse response in event-related BOLD fMRI. "
    "NeuroImage, 9(4), 416-429.",
    "10.1006/nimg.1998.0419",
)
POWER = Reference(
    "Power et al., 2012",
    "Power, J. D., Barnes, K. A., Snyder, A. Z., Schlaggar, B. L., & Petersen, S. E. (2012). "
    "Spurious but systematic correlations in functional connectivity MRI networks arise from "
    "subject motion. NeuroImage, 59(3), 2142-2154.",
    "10.1016/j.neuroimage.2011.10.018",
)
BENJAMINI = Reference(
    "Benjamini & Yekutieli, 2001",
    "Benjamini, Y., & Yekutieli, D. (2001). The control of the false discovery rate in multiple "
    "testing under dependency. The Annals of Statistics, 29(4), 1165-1188.",
    "10.1214/aos/1013699998",
)
NICHOLS = Reference(
    "Nichols & Holmes, 2002",
    "Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for functional "
    "neuroimaging: a primer with examples. Human Brain Mapping, 15(1), 1-25.",
    "10.1002/hbm.1058",
)
BULLMORE = Reference(
    "Bullmore et al., 1999",
    "Bullmore, E. T., Suckling, J., Overmeyer, S., Rabe-Hesketh, S., Taylor, E., & Brammer, M. J. "
    "(1999). Global, voxel, and cluster tests, by theory and permutation, for a difference between "
    "two groups of structural MR images of the brain. IEEE Transactions on Medical Imaging, 18(1), "
    "32-42.",
    "10.1109/42.750253",
)
SIDAK = Reference(
    "Šidák, 1967",
    "Šidák, Z. (1967). Rectangular confidence regions for the means of multivariate normal "
    "distributions. Journal of the American Statistical Association, 62(318), 626-633.",
    "10.1080/01621459.1967.10482935",
)
GLASSER = Reference(
    "Glasser et al., 2016",
    "Glasser, M. F., Coalson, T. S., Robinson, E. C., et al. (2016). A multi-modal parcellation of "
    "human cerebral cortex. Nature, 536(7615), 171-178.",
    "10.1038/nature18933",
)
DESIKAN = Reference(
    "Desikan et al., 2006",
    "Desikan, R. S., Ségonne, F., Fischl, B., et al. (2006). An automated labeling system for "
    "subdividing the human cerebral cortex on MRI scans into gyral based regions of interest. "
    "NeuroImage, 31(3), 968-980.",
    "10.1016/j.neuroimage.2006.01.021",
)
CONJUNCTION = Reference(
    "Nichols et al., 2005",
    "Nichols, T., Brett, M., Andersson, J., Wager, T., & Poline, J.-B. (2005). Valid conjunction "
    "inference with the minimum statistic. NeuroImage, 25(3), 653-660.",
    "10.1016/j.neuroimage.2004.12.005",
)


def cited_in(text: str) -> list[Reference]:
    """Those of this module's references that ``text`` cites, in alphabetical order."""
    known = (value for value in globals().values() if isinstance(value, Reference))
    cited = (reference for reference in known if reference.citation in text)
    return sorted(cited, key=lambda reference: normalize("NFKD", reference.entry))
