"""The output folder of a search: its plans, and a record for each chunk that is done."""

import json
from collections.abc import Sequence
from pathlib import Path

from rba.data.outputs import RECORDS, SEARCH
from rba.footage.inputs import Source
from rba.footage.output_folder import OutputFolder
from rba.footage.search.plans import Plan
from rba.footage.search.records import Chunk
from rba.utils.files import check_stamp, digest, read_json, stamp, write_json, write_text
from rba.utils.json_object import JsonObject


def _key(source: Source) -> str:
    return digest(source.location, source.stream)


def _read(path: Path) -> JsonObject:
    check_stamp(content := read_json(path), SEARCH.format_version, path)
    return content


def _pictures(record: JsonObject) -> list[str]:
    return [file for tracklet in record["pieces"] for file in tracklet["pictures"].values() if file]


class SearchFolder(OutputFolder):
    """A chunk's record is written after its pictures, so a chunk with a record is complete."""

    kind = SEARCH

    def _plan_path(self, source: Source) -> Path:
        return self.path / RECORDS / f"{_key(source)}.plan.json"

    def _chunk_path(self, plan: Plan, number: int) -> Path:
        return self.path / RECORDS / f"{_key(plan.source)}.{number}.json"

    def picture_stem(self, plan: Plan, number: int) -> str:
        return f"pictures/{_key(plan.source)}-{number}"

    def plans(self) -> list[Plan]:
        plans = (Plan.from_json(_read(path)) for path in (self.path / RECORDS).glob("[!.]*.plan.json"))
        return sorted(plans, key=lambda plan: plan.source.name)

    def write_plan(self, plan: Plan) -> None:
        write_json(self._plan_path(plan.source), stamp(SEARCH.format_version) | plan.to_json())

    def write_chunk(self, plan: Plan, number: int, chunk: Chunk) -> None:
        write_text(self._chunk_path(plan, number), json.dumps(stamp(SEARCH.format_version) | chunk.to_json()))

    def chunks(self, plan: Plan) -> list[Chunk]:
        paths = (self._chunk_path(plan, number) for number in range(plan.chunks))
        return [Chunk.from_json(_read(path)) for path in paths if path.is_file()]

    def is_done(self, plan: Plan, number: int) -> bool:
        path = self._chunk_path(plan, number)
        return path.is_file() and all((self.path / file).is_file() for file in _pictures(_read(path)))

    def names(self) -> dict[str, str]:
        sources = (segment.source for plan in self.plans() for segment in plan.segments)
        return {source.location: source.name for source in sources if not source.stream}

    def forget(self, changed: Sequence[Source] | None) -> None:
        signatures = {source.location: source.signature() for source in changed or ()}
        for plan in self.plans():
            edits = (signatures.get(each.source.location) not in (None, each.signature) for each in plan.segments)
            if changed is None or any(edits):
                for number in range(plan.chunks):
                    if (path := self._chunk_path(plan, number)).is_file():
                        self.remove(_pictures(read_json(path)))
                        path.unlink()
                self._plan_path(plan.source).unlink()
