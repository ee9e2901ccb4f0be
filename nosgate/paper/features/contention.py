"""What a flow's neighbours on the link are doing."""

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import WINDOW_S
from nosgate.paper.features.group import EVERY_CONTRACT, Chunk, Feature, FeatureGroup, ratio


class ContentionFeatures(FeatureGroup):
    features = (
        Feature("share", "The flow's part of its clique's bytes.", "", EVERY_CONTRACT, 1),
        Feature("q", "The neighbours' bit rates, weighted by W, over the link's.", "", EVERY_CONTRACT),
    )

    def compute(self, chunk: Chunk) -> dict[str, Array]:
        sent, clique, window = chunk.rows["bytes"], chunk.rows["clique_id"], chunk.rows["window_id"]
        links = chunk.links
        group = np.cumsum(np.diff(window, prepend=window[:1]) != 0) * len(links.link_bps) + clique
        clique_bytes = np.bincount(group, sent)[group]
        if links.is_world:
            from scipy.sparse import csr_array  # only worlds pay for this import

            flows = len(links.flow_clique)
            flow, neighbour, weight = links.edges
            w = csr_array((weight, (flow, neighbour)), shape=(flows, flows))
            neighbour_bytes = (w @ sent.reshape(-1, flows).T).T.ravel()
        else:
            neighbour_bytes = clique_bytes - sent
        return {"share": ratio(sent, clique_bytes), "q": neighbour_bytes * (8 / WINDOW_S / links.link_bps)[clique]}
