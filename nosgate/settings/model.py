"""Every setting, with its default, its range and its meaning. The reference page is generated from this file."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from nosgate.model.profiles import PROFILES
from nosgate.settings.values import (
    ColumnNames,
    Duration,
    FractionOrDuration,
    Limit,
    MacsOrNetworks,
    Names,
    Networks,
    Paths,
    Profiles,
    Relearn,
    Secret,
    TimeZone,
    Urls,
)

REPORTED_QUANTILES = (0.99, 0.999)
# About one long round trip, which is what a sender needs to keep a link busy.
USUAL_BUFFER_MS = 200.0


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, serialize_by_alias=True)


class Features(Section):
    contract: Literal["full", "timing", "flowlog"] | None = Field(
        default=None,
        description="The features that detectors see: `full`, `timing` or `flowlog`. Unset: `full` for packets, `flowlog` for logs.",
    )


class Normaliser(Section):
    lambda_m: float = Field(default=0.001, gt=0, le=1, description="Rate at which the running mean adapts.")
    lambda_v: float = Field(default=0.0005, gt=0, le=1, description="Rate at which the running variance adapts.")
    epsilon: float = Field(default=1e-6, ge=1e-20, le=1e6, description="Added to the variance before its root.")
    clip: float = Field(default=8.0, gt=0, le=1e6, description="Largest magnitude of a z-score.")
    freeze: bool = Field(default=False, description="Stop adapting after burn-in.")


class Nos(Section):
    alpha: float = Field(default=1.0, gt=0, description="α, the numerator of the saturating term.")
    kappa: float = Field(default=0.75, gt=0, description="κ, its denominator's scale.")
    beta: float = Field(default=0.1, description="β, the linear term of v.")
    gamma: float = Field(default=0.25, description="γ, the offset of v.")
    lambda_: float = Field(default=0.35, ge=0, alias="lambda", description="λ, the decay of v.")
    chi: float = Field(default=0.1, ge=0, description="χ, the pull towards `v_rest`.")
    v_rest: float = Field(default=0.0, description="The resting value of v.")
    a: float = Field(default=1.0, ge=0, description="How fast the recovery state u moves.")
    b: float = Field(default=1.0, ge=0, description="How strongly u follows v.")
    mu: float = Field(default=0.01, ge=0, description="μ, the extra decay of u.")
    k: float = Field(default=20.0, gt=0, description="The slope of the event sigmoid S.")
    theta: float = Field(default=1.0, description="θ, the midpoint of S.")
    p: float = Field(default=2.0, ge=1, le=32, description="The order of the norm that turns z-scores into evidence.")
    zeta: float = Field(default=1.0, gt=0, description="ζ, the scale of the evidence.")
    g: float = Field(default=0.0, ge=0, description="The gain of the coupling between contending flows.")
    tau: int = Field(default=0, ge=0, le=240, description="τ, the coupling's delay beyond one window, in windows.")
    r: float = Field(default=0.0, ge=0, description="The strength of the reset.")
    xi: float = Field(default=0.0, ge=0, description="The standard deviation of the seeded noise ξ.")
    v_max: float | None = Field(default=None, gt=0, description="Clip v to [0, v_max]. Unset: no clipping.")
    eta1: float = Field(default=1.0, gt=0, description="η₁, the weight of S in the score.")
    eta2: float = Field(default=0.0, ge=0, description="η₂, the weight of u in the score. At 0 the score is v.")

    @model_validator(mode="after")
    def _steps_converge(self) -> Self:
        # Far from 0 the saturating term is flat, so this linear step decides whether v stays finite.
        keep_v, keep_u = 1 + (self.beta - self.lambda_ - self.chi) / 4, 1 - (self.a + self.mu) / 4
        trace, determinant = keep_v + keep_u, keep_v * keep_u + self.a * self.b / 16
        is_stable = abs(determinant) <= 1 and abs(trace) <= 1 + determinant
        if abs(keep_u) > 1 or (self.v_max is None and not is_stable):
            raise ValueError(
                "with these values of beta, lambda, chi, a, b and mu the state grows without bound: "
                "move them towards their defaults (0.1, 0.35, 0.1, 1, 1, 0.01)"
            )
        return self


class Ewma(Section):
    smoothing: float = Field(
        default=0.1,
        gt=0,
        le=1,
        description="The weight of the newest window in the average. At 0.1 it forgets about as fast as v leaks in `nos`.",
    )


class Training(Section):
    learning_rate: float = Field(default=0.001, gt=0, le=1, description="Adam's step size.")
    epochs: int = Field(default=3, ge=1, le=1000, description="Passes over the sample of burn-in.")


class Calibration(Section):
    quantile: float = Field(
        default=0.999,
        ge=0.5,
        lt=1,
        description="The quantile of burn-in scores that gates. 0.99 and 0.999 are also reported.",
    )
    burn_in: FractionOrDuration = Field(
        default=0.6,
        description="How long to learn: a fraction of the trace, or a duration such as `6h`. `watch` and sites have `24h`.",
    )
    pool: Literal["device", "flow"] | None = Field(
        default=None,
        description="Whose burn-in scores set a threshold. Unset: `flow` in worlds (the paper), `device` in captures.",
    )

    @property
    def quantiles(self) -> list[float]:
        return sorted({*REPORTED_QUANTILES, self.quantile})


class Gate(Section):
    k: int = Field(default=3, ge=1, description="Alarms among the last `m` windows that make a flow actionable.")
    m: int = Field(default=8, ge=1, le=14_400, description="The length of that memory, in windows.")
    quarantine_s: float = Field(default=10.0, ge=1e-6, le=1e7, description="T_g, how long a gate lasts.")
    weight: float = Field(default=1 / 16, ge=1e-6, le=1, description="ω₋, a gated queue's weight. Others have 1.")

    max_device_share: float = Field(
        default=0.25,
        gt=0,
        le=1,
        description="The most devices that `watch --enforce` gates at once. One always may be.",
    )

    @property
    def quarantine_us(self) -> int:
        return round(self.quarantine_s * 1_000_000)

    @model_validator(mode="after")
    def _k_fits_m(self) -> Self:
        if self.k > self.m:
            raise ValueError(f"k ({self.k}) exceeds m ({self.m}): lower gate.k to {self.m}, or raise gate.m")
        return self


class Queue(Section):
    buffer_ms: Limit | None = Field(
        default=None,
        description="The sending time that a link can hold before it drops packets, or `inf` for no limit. "
        f"Unset: no limit in the paper's kind of world, and {USUAL_BUFFER_MS:g} in captures and households.",
    )


class Alerts(Section):
    budget_per_device_day: float = Field(
        default=0.03,
        ge=1e-6,
        le=1000,
        description="The false alerts that `nos-plus` may raise for each device and day.",
    )
    relearn: Relearn = Field(
        default=(), description="`ADDRESS@TIME` (UTC unless it says): from then on that device is learnt afresh."
    )
    profiles: Profiles = Field(
        default=(),
        description="`ADDRESS=PROFILE` or `MAC=PROFILE`: what that device is, whatever its traffic suggests. "
        f"The profiles are {', '.join(f'`{name}`' for name in PROFILES)}.",
    )


class Budget(Section):
    load_factor: float | None = Field(
        default=None, gt=0, le=1000, description="Overrides every incident's load, as a multiple of its flow's own."
    )
    epsilon_s: float | None = Field(default=None, ge=0, description="Overrides every incident's timing radius ε.")
    delta_q_s: float | None = Field(default=None, description="Overrides every incident's added delay δ_q.")


class Attack(Section):
    proposal: Literal["bursts", "single"] = Field(
        default="bursts", description="The attacker's first schedule. `single` sends at most one packet a window."
    )
    max_iterations: int = Field(default=8, ge=0, le=100, description="I_max, the most tries at meeting δ_q.")


class Network(Section):
    local: Networks = Field(
        default=(), description="The site's own addresses, in place of the private ranges. Link-local ones always are."
    )
    allow: MacsOrNetworks = Field(
        default=(),
        description="Addresses, networks and MACs that are spared every alert and gate. One address of a device spares all of them.",
    )
    up_bps: float | None = Field(default=None, ge=1, description="The uplink's bit rate. Unset: 20 Mb/s is assumed.")
    down_bps: float | None = Field(default=None, ge=1, description="The downlink's. Unset: 100 Mb/s is assumed.")
    lan_bps: float | None = Field(default=None, ge=1, description="The LAN's. Unset: 1 Gb/s is assumed.")


class Input(Section):
    timezone: TimeZone = Field(default="UTC", description="The zone of times that name none.")
    date_order: Literal["day-first", "month-first"] | None = Field(
        default=None,
        description="`day-first` or `month-first`, for a date such as 05/07/2017. Unset: the file has to settle it.",
    )
    columns: ColumnNames = Field(
        default=(), description="Other names for a table's columns, as `src_ip=Sender,ts=When`."
    )
    netflow_port: int | None = Field(
        default=None,
        ge=1,
        le=65_535,
        description="Read a capture's UDP datagrams to this port as NetFlow or IPFIX exports, and nothing else of it.",
    )


class NamesSection(Section):
    files: Paths = Field(
        default=(),
        description="The leases of a DHCP server and the query logs of a resolver, as files, folders or patterns.",
    )


class IndicatorsSection(Section):
    files: Paths = Field(
        default=(),
        description="Lists of addresses, networks and domains, as files, folders or patterns. A match is an alert of the "
        "kind `listed`.",
    )


class PeersSection(Section):
    databases: Paths = Field(
        default=(),
        description="MMDB files with the owners and countries of addresses, as files, folders or patterns.",
    )


class SiteSection(Section):
    keep: Duration = Field(
        default="30d",
        description="How long a site keeps its connections and the history of its imports. Alerts, devices and mutes stay.",
    )


class Notify(Section):
    # Excluded, so that nothing which is made from the settings' values can hold it.
    urls: Urls = Field(
        default=(),
        exclude=True,
        repr=False,
        description="Apprise URLs to which a site sends its alerts and its own troubles. They are secret, and never stored. "
        "Unset: those in `NOSGATE_NOTIFY_URLS`.",
    )
    heartbeat_url: Secret = Field(
        default="",
        exclude=True,
        repr=False,
        description="A URL that a site calls while nosgate is well: every minute in `watch`, and after each import. "
        "It is secret, and never stored. Unset: the one in `NOSGATE_NOTIFY_HEARTBEAT_URL`.",
    )


# Each secret setting, and the variable that may hold it.
SECRET_VARIABLES = {"notify.urls": "NOSGATE_NOTIFY_URLS", "notify.heartbeat_url": "NOSGATE_NOTIFY_HEARTBEAT_URL"}


class Settings(Section):
    detectors: Names = Field(
        default=(), description="The detectors to run. Unset: `nos` in worlds, `nos-plus` on real traffic."
    )
    features: Features = Features()
    normaliser: Normaliser = Normaliser()
    nos: Nos = Nos()
    kitnet: Training = Training()
    autoencoder: Training = Training()
    tinygru: Training = Training()
    ewma: Ewma = Ewma()
    calibration: Calibration = Calibration()
    gate: Gate = Gate()
    queue: Queue = Queue()
    alerts: Alerts = Alerts()
    budget: Budget = Budget()
    attack: Attack = Attack()
    network: Network = Network()
    input: Input = Input()
    names: NamesSection = NamesSection()
    indicators: IndicatorsSection = IndicatorsSection()
    peers: PeersSection = PeersSection()
    site: SiteSection = SiteSection()
    notify: Notify = Notify()
    # No setting itself: it holds those of plug-in detectors, by their dotted names.
    plug_ins: dict[str, Any] = {}

    def of_plug_in(self, name: str) -> dict[str, Any]:
        """The arguments for its constructor."""
        split = ((*key.rsplit(".", 1), value) for key, value in self.plug_ins.items())
        return {argument: value for owner, argument, value in split if owner == name}
