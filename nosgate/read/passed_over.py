"""What is said of the files that hold no traffic."""

import re
from collections import Counter
from pathlib import PurePath

from nosgate.read.paths import is_named_as_traffic
from nosgate.read.streams import NotTraffic, Stream
from nosgate.read.tally import PassedOver, Tally, first_few

_MAY_BE_TRAFFIC = re.compile(r"\.(cap\w*|[ct]sv|parquet|zip)\b|eve.*\.json", re.IGNORECASE)
_ZEEKS_START = re.compile(rb'#separator (?!.{0,200}#path.conn\n)|\{"(ts|_path)":(?![^\n]*"conn_state")', re.DOTALL)
_ZEEKS_OTHER_TEXTS = ("conn-summary", "loaded_scripts", "stderr", "stdout")


def pass_over(stream: Stream, error: NotTraffic, is_named: bool, tally: Tally) -> None:
    """A file that the user named, or whose name looks like traffic, gets a warning with its cause."""
    name, cause = PurePath(stream.name).name, str(error).partition(". ")[0].removesuffix(".") + "."
    kind = re.split(r"\.|[-_]?\d{4}", name)[0] or name
    is_worrying = is_named or is_named_as_traffic(name) or bool(_MAY_BE_TRAFFIC.search(name))
    is_zeeks = ".log" in name and (kind in _ZEEKS_OTHER_TEXTS or bool(_ZEEKS_START.match(stream.head)))
    tally.passed_over.append(PassedOver(stream.name, kind, cause, is_worrying, is_zeeks and not is_worrying))
    if is_worrying:
        tally.warn(f"Passed over: {cause}", [stream.name])
    if stream.head and is_named_as_traffic(name):  # the newest of rotated files may well be empty
        tally.lost_files.add(stream.name)


def warn_of_the_rest(tally: Tally) -> None:
    """Every folder of Zeek's has logs that nosgate does not read, so beside traffic they are only counted."""
    has_traffic = tally.first_us is not None
    rest = [file for file in tally.passed_over if not (file.is_worrying or (file.is_zeeks_other_log and has_traffic))]
    kinds = Counter(file.kind for file in rest).most_common()
    if rest:
        tally.warn(
            f"Passed over {len(rest):,} {'files that hold' if len(rest) > 1 else 'file that holds'} no traffic: "
            + first_few([f"{kind} ({count:,})" for kind, count in kinds])
        )
