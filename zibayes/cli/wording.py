"""Put the library's messages, which name Python keywords and methods, in the words of the command line."""

import ast
import re
import shlex

from zibayes.models.model import MODELS

_WORD_BREAK = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
_KEYWORDS = (
    "family|jackknife|lonely_psu|strata|sampling_weights|trials|zero_link|zero_offset|zero|susceptibility|hurst|dependence|precision|cluster|random_intercept|reference|link|offset|"
    "weights|event|priors|draws|chains|tune|target_accept|selection|correlation|occasion|seed|quantity|by|over|"
    "replications|sheet|encoding|separator|decimal|missing|skip_rows|day_first|integration|groups"
)
_OTHER_FLAGS = {"over": "--band", "replications": "--bootstrap"}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_PHRASES = {
    "model.sample().band(...)": "--method sample",
    'method="profile"': "--profile",
    "model.robust(sampling_weights=...)": "--method robust --sampling-weights",
    "fit.bootstrap()": "--bootstrap",
    "Bootstrap the map() fit": "Bootstrap with --method map",
    "bootstrap the map() fit": "bootstrap with --method map",
    ", and see fit.sensitivity()": "",
    "variance_components()": "the table of variance components",
    "plot_qq()": "the report's Q-Q plot",
    "raise target_accept": "raise --target-accept",
    "zb.read_table": "the reader",
}
_PATTERN = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|zb\.(?P<model>{'|'.join(MODELS)})\b(?:\((?P<formula>{_QUOTED}), data(?P<more>[^()]*)\))?"
    rf"|\b(?P<keyword>{_KEYWORDS})=(?P<value>{_QUOTED}|\[[^\]]*\]|\{{.*?[\]}}]\}}|\w+)?"
    rf"|(?:^|(?<=\. ))(?P<subject>{_KEYWORDS})(?= must| names)"
    r"|\b(?P<method>mle|map|sample|robust|ipw|gee)\(\)"
    rf"|{_QUOTED}"  # a user's own text stays as it is
)


def model_flag(name: str) -> str:
    """A model's name as `--model` takes it."""
    return re.sub(_WORD_BREAK, "-", name).lower()


def flag(keyword: str) -> str:
    """The flag that stands for a keyword."""
    return _OTHER_FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")


def _with_value(keyword: str, value: str | None) -> str:
    if value in (None, "True", "False"):
        return flag(f"no_{keyword}" if value == "False" else keyword)
    assert value is not None
    if keyword == "missing" and value.startswith("{"):
        pairs = (f"{name}={code}" for name, codes in ast.literal_eval(value).items() for code in codes)
        return f"--missing {shlex.join(pairs)}"
    if value.startswith("["):
        return " ".join(f"{flag(keyword)}={own.strip()}" for own in value[1:-1].split(","))
    return f"{flag(keyword)} {'none' if value == 'None' else 'flat' if value.startswith('{') else value}"


def _reworded(match: re.Match[str]) -> str:
    if match["model"]:
        rest = (
            f" --formula {match['formula']}{in_flags(match['more']).replace(', --', ' --')}"
            if match["formula"]
            else ""
        )
        return f"--model {model_flag(match['model'])}{rest}"
    if keyword := match["keyword"] or match["subject"]:
        return _with_value(keyword, match["value"])
    return f"--method {match['method']}" if match["method"] else _PHRASES.get(match[0], match[0])


def in_flags(message: str) -> str:
    """The message, with flags for keywords."""
    return _PATTERN.sub(_reworded, message)
