"""The step that draws a report."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from bids_app.workflows.interfaces.base import (
    Step,
    StepInputSpec,
    StepOutputSpec,
    file_port,
    files_port,
)


class _ReportInputSpec(StepInputSpec):
    output_dir = Directory(mandatory=True)
    participant = traits.Str(usedefault=True, desc="a label; none for the group")
    record_files = files_port("the analyses to wait for", mandatory=False)


class _ReportOutputSpec(StepOutputSpec):
    report_file = file_port("the HTML page")


class Report(Step):
    """Draw the page of all that OUTPUT_DIR holds of a participant, or of the group."""

    title = "report"
    input_spec = _ReportInputSpec
    output_spec = _ReportOutputSpec
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        from bids_app.reports.group import write_group_report
        from bids_app.reports.participant import write_participant_report

        output_dir = Path(self.inputs.output_dir)
        if not self.inputs.participant:
            return {"report_file": write_group_report(output_dir)}
        return {"report_file": write_participant_report(output_dir, self.inputs.participant)}
