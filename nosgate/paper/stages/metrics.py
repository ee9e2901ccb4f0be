"""The figures of a run."""

import itertools

import pyarrow as pa

from nosgate.paper.detectors import judges_devices
from nosgate.stages.stage import Work
from nosgate.store.files import Document


def build_metrics(work: Work) -> None:
    settings = work.settings
    work.write("queue_metrics", work.query("select_queue_metrics", is_estimate=work.is_log))
    quantiles = settings.calibration.quantiles if work.known["is_calibrated"] else []
    rows: list[Document] = [{"detector": d, "quantile": q} for d, q in itertools.product(settings.detectors, quantiles)]
    rows += [{"detector": name, "quantile": None} for name in settings.detectors if judges_devices(name)]
    schema = pa.schema([("detector", pa.string()), ("quantile", pa.float64())])
    given = {
        "operating_points": pa.Table.from_pylist(rows, schema),
        "traces": pa.table({"trace": work.traces}),
    }
    work.write("detections", work.query("select_detections", given))
    work.write("detection_metrics", work.query("select_detection_metrics", given, is_dense=work.is_dense))
