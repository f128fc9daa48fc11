"""The output folder of a search: a plan for each source, and a record for each part that is done."""

from pathlib import Path

from rba.scanning.inputs import Source
from rba.scanning.ownership import RECORDS, SEARCH, OutputFolder
from rba.searching.pieces import Part, Plan
from rba.utils.files import check_stamp, digest, read_json, stamp, write_json
from rba.utils.json_object import JsonObject


def _key(source: Source) -> str:
    return digest(source.location, source.track)


def _read(path: Path) -> JsonObject:
    check_stamp(content := read_json(path), SEARCH.format_version, path)
    return content


def _pictures(record: JsonObject) -> list[str]:
    return [file for piece in record["pieces"] for file in piece["pictures"].values() if file]


class SearchFolder(OutputFolder):
    """A part's record is written after its pictures, so a part with a record is complete."""

    layout = SEARCH

    def _plan_path(self, source: Source) -> Path:
        return self.path / RECORDS / f"{_key(source)}.plan.json"

    def _part_path(self, plan: Plan, number: int) -> Path:
        return self.path / RECORDS / f"{_key(plan.source)}.{number}.json"

    def picture_stem(self, plan: Plan, number: int) -> str:
        return f"pictures/{_key(plan.source)}-{number}"

    def plans(self) -> list[Plan]:
        plans = (Plan.from_json(_read(path)) for path in (self.path / RECORDS).glob("[!.]*.plan.json"))
        return sorted(plans, key=lambda plan: plan.source.name)

    def write_plan(self, plan: Plan) -> None:
        write_json(self._plan_path(plan.source), stamp(SEARCH.format_version) | plan.to_json())

    def write_part(self, plan: Plan, number: int, part: Part) -> None:
        write_json(self._part_path(plan, number), stamp(SEARCH.format_version) | part.to_json())

    def parts(self, plan: Plan) -> list[Part]:
        paths = (self._part_path(plan, number) for number in range(plan.parts))
        return [Part.from_json(_read(path)) for path in paths if path.is_file()]

    def is_done(self, plan: Plan, number: int) -> bool:
        path = self._part_path(plan, number)
        return path.is_file() and all((self.path / file).is_file() for file in _pictures(_read(path)))

    def forget(self, plan: Plan) -> None:
        for number in range(plan.parts):
            if (path := self._part_path(plan, number)).is_file():
                self.remove(_pictures(read_json(path)))
                path.unlink()
        self._plan_path(plan.source).unlink()

    def remove_recorded(self) -> None:
        for plan in self.plans():
            self.forget(plan)
