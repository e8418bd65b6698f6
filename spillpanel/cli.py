"""The ``spillpanel`` command: from files to a summary and a table, for replication scripts."""

import argparse
import inspect
import io
import re
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

import spillpanel as spp
from spillpanel.data.frames import name_list
from spillpanel.errors import SpillpanelError, check_choice, shown, warn
from spillpanel.linear.covariances.base import covariance_keywords

_MODELS: dict[str, Any] = {
    "network-panel": spp.NetworkPanel,
    "dynamic-panel": spp.DynamicPanel,
    "spatial-factor": spp.SpatialFactorPanel,
    "spatial-panel": spp.SpatialPanel,
    "peer-effects": spp.PeerEffects,
    "regress": spp.regress,
    "local-projections": spp.local_projections,
}
_FLAGS = (
    *("unit", "time", "weights", "subset", "method", "instruments", "min_depth", "steps"),
    *("cov_type", "cluster_by", "cov_lags", "cov_network", "radius", "horizons", "cumulative"),
    *("system", "transform"),
)
_SET_BY_COMMAND = (
    "self",
    "path",
    "options",
    "ids",
    "formula",
    "data",
    "networks",
    "context",
    "cov_options",
)
_TEXT_OPTIONS = (
    *("sep", "decimal", "sheet", "encoding", "source", "target"),
    *("weights", "subset", "cov_network", "horizons", "instruments", "error"),
)
_LIST_OPTIONS = ("id_columns", "na_values", "positive", "cluster_by")
_EXAMPLE = """\
A file's options follow its name, after commas: panel.xlsx,sheet=Data,header=3. They are those of
read_table, and for a network also those of Network.read. A formula is code: run only those that
you trust.

example:
  spillpanel fit panel.csv --formula "y ~ lag(y) + netlag(y, trade)" --unit country --time year \\
      --network trade=flows.csv,weight=volume --output table.tex
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spillpanel: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.unit is None and given.model != "regress":
        parser.error(f"the {given.model} model needs --unit, the column of the units' ids")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            _fit(given)
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            explains_itself = isinstance(error, SpillpanelError | OSError | ImportError)
            _report("error", error if explains_itself else f"{type(error).__name__}: {error}")
            return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spillpanel", description="Measure how outcomes spread through networks.")
    parser.add_argument("--version", action="version", version=f"spillpanel {spp.__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a model to a file and print its summary",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a script must keep its meaning when flags are added
    )
    add = fit.add_argument
    add("file", metavar="FILE", help="the data: CSV, TSV, Excel, Stata or Parquet")
    add("--formula", required=True, help="the model's formula, in quotes")
    add("--unit", metavar="COLUMN", help="the units' ids; only regress can do without")
    add("--time", metavar="COLUMN", help="the periods, for the panel models")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--network", metavar="NAME=FILE", help="an edge list, matrix, GAL or GWT file", **repeated)
    add("--output", metavar="FILE", help="write the table, as the suffix says", **repeated)
    add("--model", choices=_MODELS, default="network-panel", help="default: network-panel")
    add("--weights", metavar="COLUMN", help="analytic weights")
    add("--subset", metavar="QUERY", help='the rows to fit, such as "year >= 1990"')
    add("--method", metavar="KIND", help="iv, within or corrected")
    add("--instruments", metavar="KIND", help='such as levels or gmm; or "gmm(y, 2) + iv(x)"')
    add("--system", action="store_true", default=None, help="system GMM, for dynamic-panel")
    add("--transform", metavar="KIND", help="fd or fod, for dynamic-panel")
    add("--min-depth", type=int, metavar="N", help="instrument by outcomes this far back")
    add("--steps", type=_steps, metavar="N", help="1, 2 or iterated")
    add("--cov-type", metavar="KIND", help="such as cluster, network or driscoll-kraay")
    add("--cluster-by", metavar="COLUMN", action="append", help="a column, or two: state,year")
    add("--cov-lags", type=int, metavar="N", help="the lags of Driscoll-Kraay errors")
    add("--cov-network", metavar="NAME", help="the network that the errors follow")
    add("--radius", type=int, metavar="N", help="how many links apart errors may be correlated")
    add("--horizons", metavar="LIST", help="the last one, or 0,4,8, or as in --horizons=-3:8")
    add("--cumulative", action="store_true", default=None, help="project the outcome's change")
    add("--option", metavar="KEY=VALUE", help="any other option of the model or fit", **repeated)
    return parser


def _fit(given: argparse.Namespace) -> None:
    model = _MODELS[given.model]
    building, fitting = _model_options(given, model)
    path, reading = _file(given.file, spp.read_table)
    files = {}
    for name, text in (_pair(text, "--network", "NAME=FILE") for text in given.network):
        if name in files:
            raise SpillpanelError(f"Two networks are named {shown(name)}. Rename one.")
        files[name] = _file(text, spp.Network.read, spp.read_table)
    _refuse_overwriting(given.output, [path, *(file for file, _ in files.values())])
    ids = [*name_list(given.unit), *reading.pop("id_columns", [])]
    data = spp.read_table(path, id_columns=ids, **reading)
    networks = {name: spp.Network.read(file, **options) for name, (file, options) in files.items()}
    if "cluster_by" in fitting:
        fitting["cluster_by"] = _columns(fitting["cluster_by"], data.columns)
    # The empty context keeps this program's own variables out of the formula's reach.
    building |= {"networks": networks, "context": {}}
    if hasattr(model, "from_formula"):
        result = model.from_formula(given.formula, data, **building).fit(**fitting)
    else:
        result = model(given.formula, data, **building, **fitting)
    summary = str(result.summary())
    for output in given.output:
        table = result.table() if model is spp.local_projections else spp.regression_table(result)
        table.save(output)
    print(summary, flush=True)


def _model_options(given: argparse.Namespace, model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for building the model, and those for fitting it."""
    own = _keywords(model.fit) if hasattr(model, "fit") else []
    fitting = list(dict.fromkeys([*own, *covariance_keywords()]))
    building = [k for k in _keywords(getattr(model, "from_formula", model)) if k not in fitting]
    flags = {key: getattr(given, key) for key in _FLAGS}
    options = _typed([_pair(text, "--option", "KEY=VALUE") for text in given.option])
    if len(clusters := flags["cluster_by"] or []) > 1:
        warn(f"Only the last --cluster-by counts. For all, write --cluster-by {','.join(clusters)}")
        flags["cluster_by"] = clusters[-1:]
    options.update({key: value for key, value in flags.items() if value is not None})
    for key in options:
        check_choice(f"{given.model} option", key, building + fitting)
    if (
        "time" in building
        and "time" not in options
        and model not in (spp.regress, spp.SpatialPanel)
    ):
        raise SpillpanelError(f"The {given.model} model needs --time, the column of periods.")
    if "horizons" in options:
        options["horizons"] = _horizons(options["horizons"])
    return (
        {key: value for key, value in options.items() if key in building},
        {key: value for key, value in options.items() if key in fitting},
    )


def _columns(texts: Sequence[str], known: Collection[str]) -> str | list[str]:
    """The columns in lists like ``state,year``. A column's own name may hold a comma."""
    parts = ([text] if text in known else text.split(",") for text in texts)
    names = [name.strip() for part in parts for name in part]
    return names[0] if len(names) == 1 else names


def _steps(text: str) -> int | str:
    return text if text == "iterated" else int(text)


def _horizons(text: str) -> int | Sequence[int]:
    """The last horizon, a list, or a range that includes both ends as a formula's does."""
    try:
        if ":" in text:
            first, last = map(int, text.split(":"))
            return range(first, last + 1)
        return [int(part) for part in text.split(",") if part] if "," in text else int(text)
    except ValueError:
        raise SpillpanelError(
            f"--horizons takes whole numbers, as in 8, 0:8 or 0,4,8; not {shown(text)}."
        ) from None


def _file(text: str, *readers: Callable[..., Any]) -> tuple[str, dict[str, Any]]:
    """The path and the options in ``FILE,key=value,key=value``."""
    path, *rest = re.split(r",([a-z_-]+)=", text)
    options = _typed(list(zip(rest[::2], rest[1::2], strict=True)))
    for key in options:
        check_choice("file option", key, _keywords(*readers))
    return path, options


def _keywords(*functions: Callable[..., Any]) -> list[str]:
    keys = (key for function in functions for key in inspect.signature(function).parameters)
    return [key for key in keys if key not in _SET_BY_COMMAND]


def _pair(text: str, flag: str, form: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key.strip() or not value:
        raise SpillpanelError(f"{flag} takes {form}, not {shown(text)}.")
    return key.strip(), value


def _typed(pairs: Sequence[tuple[str, str]]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for spelled, text in pairs:
        key = spelled.replace("-", "_")
        if key != "subset" and len(text) > 1 and text[0] == text[-1] == "'":
            text = text[1:-1]  # as messages spell it
        if key in _LIST_OPTIONS:
            options.setdefault(key, []).append(text)
        elif key in _TEXT_OPTIONS:
            options[key] = "\t" if key == "sep" and text in ("tab", r"\t") else text
        elif text.lower() in ("true", "false"):
            options[key] = text.lower() == "true"
        else:
            options[key] = int(text) if re.fullmatch(r"-?[0-9]+", text) else text
    return options


def _refuse_overwriting(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    read = {Path(path).expanduser().resolve() for path in inputs}
    for output in outputs:
        if Path(output).expanduser().resolve() in read:
            raise SpillpanelError(f"--output {output} would replace an input. Name another file.")


def _report(kind: str, message: object) -> None:
    print(f"spillpanel: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
