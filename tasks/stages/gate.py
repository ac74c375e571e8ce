"""The base of CheckGate, which stands between a new model and its publishing."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from knflow.errors import KnflowError, OptionError
from knflow.formats.kinds import model_file
from knflow.formats.knm.fast import trie_of
from knflow.options import ReadOptions
from knflow.text.reader import Reader
from tasks.stage import Stage, Work
from tasks.stages.counted import client_budget
from tasks.stages.finished import finished_model, free_earlier_states
from tasks.store.history import current_identity
from tasks.store.manifest import Manifest

if TYPE_CHECKING:
    from knflow.query.scorers.base import Scorer

log = logging.getLogger("knflow")
ANYWAY = "To publish it all the same, run this again with --publish-anyway."


def gates_of(stage: Stage) -> list[Stage]:
    """Return the stages that must pass before a build makes its model's files."""
    return stage.stages("CheckGate") if stage.options.gate else []


class GateStage(Stage):
    """The base of CheckGate. Its verdict holds only against the model that it met."""

    def check(self) -> None:
        if not self.options.gate:
            raise OptionError("CheckGate needs held-out text. Pass --gate FILE.")

    def settings(self) -> Any:
        return [self.build.file_signature(self.options.gate), self.options.gate_tolerance]

    def objection(self, made: Manifest) -> str | None:
        if current_identity(self.build.workspace) in (made.facts["against"], made.facts["model"]):
            return None
        return "another model has become the current one since"

    def figures(self) -> str:
        """Return a sentence with what the finished stage measured."""
        facts = self.stored.manifest.facts
        against = f", against {facts['current']:,.2f} before" if facts["current"] else ""
        return f"At the gate, the perplexity is {facts['perplexity']:,.2f}{against}."

    def _current(self) -> "Scorer | None":
        from knflow.query.loading import open_scorer

        if current_identity(self.build.workspace) is None:
            return None
        try:
            (scorer := open_scorer(model_file(self.build.workspace.folder))).verify()
        except KnflowError as error:
            log.warning("the gate has no model to compare with: %s", error)
            return None
        return scorer

    def _verdict(self, new: "Scorer", facts: dict[str, Any]) -> str | None:
        """Enter the perplexities in `facts`, and return why the model fails, if it does."""
        from knflow.query.changes import perplexities_on_one_vocabulary

        options, current = self.options, self._current()
        reading = options.only(ReadOptions)
        reading = replace(reading, format="auto") if reading.format == "counts" else reading
        chunks = list(
            Reader(self.build.held_out(str(options.gate)), reading, unit=options.unit).chunks()
        )
        new.need_probabilities("--gate")
        texts = {replace(each.info.text, dedupe=False) for each in (new, current) if each}
        is_comparable = current and current.info.is_normalised and len(texts) == 1
        scorers = [new, current] if current and is_comparable else [new]
        facts["perplexity"], *earlier = perplexities_on_one_vocabulary(scorers, chunks)
        facts["current"] = earlier[0] if earlier else None
        if current and not is_comparable:
            return (
                "it splits or scores text otherwise than the current one, so it cannot be compared"
            )
        if earlier and not facts["perplexity"] <= earlier[0] * (1 + options.gate_tolerance):
            return (
                f"its perplexity on {options.gate} is {facts['perplexity']:,.2f} and the current "
                f"model's is {earlier[0]:,.2f}, but --gate-tolerance is "
                f"{100 * options.gate_tolerance:g}%. It has {new.info.input['tokens']:,} tokens of "
                f"text, against {current.info.input.get('tokens', 0) if current else 0:,}"
            )
        return None

    def make(self, work: Work) -> None:
        """Score the held-out text under both models. Raises KnflowError if the new one fails."""
        from knflow.query.scorers.trie import TrieScorer

        parts, facts = finished_model(self, work.scratch), work.manifest.facts
        facts |= {"model": parts.info.identity, "against": current_identity(self.build.workspace)}
        new = TrieScorer(trie_of(parts, client_budget(self), work.scratch, work.progress))
        work.progress(1, "scoring the held-out text")
        work.manifest.records = sum(parts.info.ngrams)
        if (verdict := self._verdict(new, facts)) and not self.options.publish_anyway:
            free_earlier_states(self)  # Those of earlier failures would otherwise pile up.
            raise KnflowError(f"the new model is not published: {verdict}.\n{ANYWAY}")
        if verdict:
            log.warning("the new model is published though %s", verdict)
