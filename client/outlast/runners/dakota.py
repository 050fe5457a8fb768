"""An analysis driver written for Dakota's fork interface, called as Dakota calls it."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

from outlast.runners.command import Command
from outlast.runners.interruptions import status_interrupts, was_killed
from outlast.runners.named_values import TROUBLE
from outlast.runners.results import text_of
from outlast.runners.spec import Point, RunFailed, Spec, Value, describe_exit
from outlast.text import TextError, number_readings, parse_number

_LABEL = re.compile(r"(?![edqEDQ][-+]\d+$|[xX]10\^)[^\W\d]\S*")  # but not the rest of a number


class DakotaDriver(Command):
    default_input_file = "params.in"
    default_results = "results.out"

    def __init__(self, spec: Spec, scratch: Path) -> None:
        super().__init__(spec, scratch)
        self.environment |= {
            "DAKOTA_PARAMETERS_FILE": self.input_file,
            "DAKOTA_RESULTS_FILE": self.results,
            "PATH": os.pathsep.join([".", str(spec.folder), *os.get_exec_path()]),
        }

    def arguments(self, values: Point) -> list[str]:
        words = [
            word.replace("{PARAMETERS}", self.input_file).replace("{RESULTS}", self.results)
            for word in super().arguments({})
        ]
        return [*words, self.input_file, self.results]

    def flat_copies(self) -> dict[str, Path]:
        """As `copy_files` places them, where the first of a name stands."""
        inside = (Path(os.path.normpath(path)) for path in reversed(self.spec.listed_files()))
        return {path.name: path for path in inside if self.spec.folder in path.parents[1:]}

    def deck(self, values: Point, number: int) -> bytes:
        aprepro = self.spec.settings.aprepro
        responses = map(self.spec.own_name, self.outputs)
        integers = set(map(self.spec.own_name, self.spec.integers))
        continuous = [(place, n) for place, n in enumerate(values, 1) if n not in integers]
        rows: list[tuple[str, object]] = [
            ("DAKOTA_VARS" if aprepro else "variables", len(values)),
            *((name, _spelled(value, whole=name in integers)) for name, value in values.items()),
            ("DAKOTA_FNS" if aprepro else "functions", len(self.outputs)),
            *((f"ASV_{i}:{name}", 1) for i, name in enumerate(responses, 1)),  # 1: no derivatives
            ("DAKOTA_DER_VARS" if aprepro else "derivative_variables", len(continuous)),
            *((f"DVV_{i}:{name}", place) for i, (place, name) in enumerate(continuous, 1)),
            ("DAKOTA_AN_COMPS" if aprepro else "analysis_components", 0),
            ("DAKOTA_EVAL_ID" if aprepro else "eval_id", number),
            ("DAKOTA_METADATA" if aprepro else "metadata", 0),
        ]
        line = " " * 20 + "{{ {0:<15} = {1:>22} }}\n" if aprepro else "{1:>43} {0}\n"
        return "".join(line.format(*row) for row in rows).encode()

    def read(self, file: Path, status: int, point: Point) -> Mapping[str, object]:
        # Dakota goes by the results file alone, so drivers take no care over their exit status.
        ending, interrupted = f"the driver {describe_exit(status)}", status_interrupts(status)
        if not file.is_file():
            raise RunFailed(f"{ending} and wrote no {self.results}", interrupted=interrupted)
        text = text_of(file, self.results)
        if was_killed(status) or (status and not text.endswith("\n")):
            raise RunFailed(
                f"{ending}, so {self.results} may be cut short", interrupted=interrupted
            )
        try:
            reply = _json_object(text)
            if text.lstrip().lower().startswith("fail") or _says_fail(reply):
                raise RunFailed(f"the driver reported: {text.strip()[:500]}")
            if isinstance(functions := reply.get("functions"), dict):
                pairs = [(parse_number(str(value)), label) for label, value in functions.items()]
            else:
                pairs = _labelled_values(text)
            return self._in_order(pairs, text) if pairs else super().read(file, 0, point)
        except TextError as error:
            raise RunFailed(f"{self.results}: {error}", interrupted=interrupted) from None
        except RunFailed as failure:
            raise RunFailed(str(failure), interrupted=interrupted) from None

    def _in_order(self, pairs: list[tuple[float, str]], text: str) -> Mapping[str, object]:
        shown = f":\n{text.strip()[:500]}"
        if len(pairs) != len(self.outputs):
            count = f"{len(pairs)} values for {len(self.outputs)} outputs"
            raise RunFailed(f"{self.results} holds {count}{shown}")
        names = [self.spec.own_name(name) for name in self.outputs]
        spellings = {name.casefold(): name for name in names} | {name: name for name in names}
        labels = [spellings.get(x) or spellings.get(x.casefold()) for _, x in pairs]
        if set(labels) == set(names):
            pairs = [pairs[labels.index(name)] for name in names]
        elif any(label not in (None, name) for label, name in zip(labels, names, strict=True)):
            raise RunFailed(f"the labels in {self.results} go against the order of outputs{shown}")
        return {output: value for output, (value, _) in zip(self.outputs, pairs, strict=True)}


def _spelled(value: Value, *, whole: bool) -> str:
    if whole and isinstance(value, float) and value.is_integer():
        return str(int(value))
    return f"{value:.16e}"  # one digit more than Dakota writes, so that it reads back exactly


def _json_object(text: str) -> dict[str, object]:
    """Empty unless the text is one, as in Dakota's JSON format for results."""
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return reply if isinstance(reply, dict) else {}


def _says_fail(reply: Mapping[str, object]) -> bool:
    return str(reply.get("fail")).lower() in ("true", "1")


def _labelled_values(text: str) -> list[tuple[float, str]]:
    """Empty unless the text is in Dakota's form: values, each with a label or none."""
    pairs: list[tuple[float, str]] = []
    # Gradients and Hessians, in brackets, come after the values.
    for word in re.sub(r"(?<!\S)\[.*\]", " ", text, flags=re.DOTALL).split():
        if number_readings(word):
            pairs.append((parse_number(word), ""))
        elif pairs and not pairs[-1][1] and _LABEL.fullmatch(word) and not TROUBLE.match(word):
            pairs[-1] = pairs[-1][0], word
        else:
            return []
    return pairs
