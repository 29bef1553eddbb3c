"""What `vennd check-config --sample` prints for a source."""

from vennd.cli.render.summary import counts, describe, describe_events, slips
from vennd.cli.render.terminal import counted, note, say, warn
from vennd.grid import Grid
from vennd.service.sample import Sample

_LISTED = 20  # names of fields


def show(sample: Sample, grid: Grid) -> bool:
    """Prints a sample. Returns false if its source failed, or had messages but gave no event."""
    if sample.error:
        note(f"error: {sample.name}: {sample.error}")
        return False
    summary, survey, fields = sample.summary, sample.survey, sample.fields
    if not sample.messages:
        say(f"{sample.name}: {sample.note or 'there are no messages to read'}")
        warn(sample.warnings.values())
        return True
    outcome = counts(summary.accepted, sample.rejected, sample.skipped if fields.only else None)
    say(f"{sample.name}: in the latest {counted(sample.messages, 'message')}, {outcome}")
    otherwise = "their record" if sample.has_times else None
    say(*describe(summary, survey, fields, grid, flags=False, otherwise=otherwise))
    if events := describe_events(summary, grid):
        say("Some of the events, as they were understood:", *events)
    warn(sample.warnings.values())
    warn(slips(summary, survey, fields, flags=False, otherwise=otherwise))
    if sample.skipped and not summary.accepted and not sample.rejected:
        warn([f"`only` skipped every event; the messages have {', '.join(survey.paths[:_LISTED])}"])
    for reason, _ in sample.rejected.most_common():
        for example in sample.examples[reason]:
            note(f"{reason}: {example}")
    return summary.accepted > 0
