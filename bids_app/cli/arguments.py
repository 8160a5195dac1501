"""From parsed arguments to checked settings."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

from bids_app import settings
from bids_app.cli.parser import LEVELS
from bids_app.errors import UnknownLevelError, UsageError, suggestion
from bids_app.places import Place, RoiSettings
from bids_app.resources import granted_cores, granted_memory_gb
from bids_app.workflows.request import Execution, Request

_Settings = TypeVar("_Settings")
_MEMORY_SHARE = 0.9


def _given(kind: Callable[..., _Settings], **values: Any) -> _Settings:
    """Settings from the options that were given. Lists lose their repeats."""
    return kind(
        **{
            name: tuple(dict.fromkeys(value)) if isinstance(value, list) else value
            for name, value in values.items()
            if value is not None
        }
    )


def _check(args: Namespace) -> None:
    if args.level not in LEVELS:
        raise UnknownLevelError(
            f"{args.level!r} is not an analysis level. {suggestion(args.level, LEVELS)}"
        )
    if args.paired and args.paired[0] == args.paired[1]:
        raise UsageError("--paired needs two different sessions.")
    if args.paired and args.pool_sessions:
        raise UsageError(
            "--paired compares two sessions, and --pool-sessions joins them. Choose one."
        )
    if args.ar_map and args.noise_model == "global":
        raise UsageError(
            "--ar-map gives each vertex its own coefficients, and --noise-model global gives all "
            "the same. Choose one."
        )
    if args.subcortex_labels and args.structures == "cortex":
        raise UsageError("--subcortex-labels has no use with --structures cortex. Choose one.")
    if args.classical_fwhm is not None:
        settings.check_not_negative("--classical-fwhm", args.classical_fwhm)
        if not args.classical:
            raise UsageError("--classical-fwhm sets the smoothing of --classical. Give both.")
    if args.dry_run and args.reports_only:
        raise UsageError("--dry-run writes nothing, and --reports-only writes reports. Choose one.")


def make_request(args: Namespace, command: str) -> Request:
    _check(args)
    is_papers = args.uncertainty == "independent"
    return Request(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        data=_given(
            settings.DataSettings,
            participants=args.participant_label,
            sessions=args.session_label,
            tasks=args.task_label,
            runs=args.run_label,
            filter_file=args.bids_filter_file,
            derivatives=args.derivatives,
            space=args.space,
            input_type=args.input_type,
            pool_sessions=args.pool_sessions,
            validate=not args.skip_bids_validation,
        ),
        design=_given(
            settings.DesignSettings,
            contrasts=args.contrast,
            f_contrasts=args.f_contrast,
            conjunctions=args.conjunction,
            hrf_shift=args.hrf_shift,
            stats_model=args.model,
            hrf=args.hrf,
            hrf_derivatives=args.hrf_derivatives,
            confounds=args.confounds,
            high_pass=args.high_pass,
            dummy_scans=args.dummy_scans,
            fd_threshold=args.fd_threshold,
            denoise=args.denoise,
            keep_wild_volumes=args.keep_wild_volumes,
        ),
        surface=_given(
            settings.SurfaceSettings,
            geometry=args.geometry,
            resample=args.resample,
            structures=args.structures,
        ),
        noise=_given(
            settings.NoiseSettings,
            scale=not args.no_scaling,
            ar_order=args.ar_order,
            noise_model=args.noise_model,
        ),
        model=_given(
            settings.ModelSettings,
            uncertainty=args.uncertainty,
            hyperprior=args.hyperprior,
            integration=args.integration,
            draws=args.draws,
            seed=args.seed,
            prior=args.prior,
        ),
        activation=_given(
            settings.ActivationSettings,
            thresholds=args.threshold,
            alpha=args.alpha,
            direction=args.direction,
            mask=None if args.mask is None else str(Place.parse(args.mask)),
            fwer=1.0 if is_papers and args.fwer is None else args.fwer,
        ),
        group=_given(
            settings.GroupSettings,
            models=args.group_model,
            formula=args.group_formula,
            contrasts=args.group_contrast,
            f_contrasts=args.group_f_contrast,
            paired=args.paired,
            variance=args.group_variance,
        ),
        rois=_given(
            RoiSettings,
            regions=args.roi,
            localizers=args.localizer,
            top=args.localizer_top,
            negligible=args.negligible,
        ),
        ar_map=args.ar_map,
        subcortex_labels=args.subcortex_labels,
        nifti=args.nifti,
        atlas=args.atlas,
        per_run=args.per_run,
        classical=args.classical,
        classical_fwhm=args.classical_fwhm,
        command=command,
        given=tuple(
            "--" + name.replace("_", "-")
            for name, value in vars(args).items()
            if value is not None and value is not False
        ),
    )


def make_execution(args: Namespace) -> Execution:
    return Execution(
        work_dir=args.work_dir or args.output_dir / "work",
        nprocs=args.nprocs or granted_cores(),
        mem_gb=args.mem_gb or _MEMORY_SHARE * granted_memory_gb(),
        keep_work=args.work_dir is not None,
        plugin_file=args.use_plugin,
        dry_run=args.dry_run,
        reports_only=args.reports_only,
    )
