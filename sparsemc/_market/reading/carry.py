"""Each expiry's forward and discount: from the user, the file or parity, or else assumed."""

import datetime
import math
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from sparsemc._base.errors import InputError
from sparsemc._files.numbers import to_number
from sparsemc._market.expiries import Expiry, find_expiry, in_years, show_expiry
from sparsemc._market.reading import parity
from sparsemc._market.reading.options import Ledger, Options, listed
from sparsemc._market.reading.records import Record
from sparsemc._market.reading.selection import by_expiry
from sparsemc._market.slices import Slice

PARITY = "put-call parity"
_LOOSE = 0.02  # a discount with a larger standard error says nothing
_ROUGH = 0.005
_LOWEST, _HIGHEST = 0.2, 1.2  # discounts that can be believed
_LARGEST = {"forward": 1e15, "discount": 2}
_DEEP = 0.9  # an option whose price moves this much with the strike has little time value
_REMEDY = (
    "give spot= and rate= (--spot, --rate), or forwards= and discounts= (--forward, --discount)"
)
_CAVEATS = {
    "assumed": "nothing gives the discount at {}, so it is taken to be 1; give rate= (--rate)",
    "spot": "no put-call pairs give the forward at {}, so it is the spot carried at the rate, "
    "less the dividend if one is given; forwards= (--forward) overrides it",
    "deepest option": "nothing gives the forward at {}, so it is a rough guess, from the option "
    f"that is deepest in the money; {_REMEDY}",
    "other expiries": "put-call parity does not settle the forward or the discount at {}, so "
    "other expiries fill it in",
    "file's rate": "the discount at {} is from the file's rate, taken as continuous, and as per "
    "cent only if it is above 0.25; rate= (--rate) overrides it",
    "unknown": f"nothing gives the forward at {{}}; {_REMEDY}",
}


@dataclass
class _Draft:
    expiry: Expiry
    years: float | None
    records: list[Record]
    forward: float = math.nan
    discount: float = math.nan
    line: parity.Line | None = None
    sources: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.records.sort(key=lambda record: (record.strike, record.is_call))
        self.strike = np.array([record.strike for record in self.records])
        self.is_call = np.array([record.is_call for record in self.records], bool)
        self.bid = np.array([record.bid for record in self.records])
        self.ask = np.array([record.ask for record in self.records])
        self.pairs = parity.find_pairs(self.strike, self.is_call, self.bid, self.ask)

    def offer(self, name: str, value: float | None, source: str) -> None:
        """The first usable offer stands."""
        if name not in self.sources and value is not None and 1e-15 < value < _LARGEST[name]:
            setattr(self, name, float(value))
            self.sources[name] = source


def stated(records: list[Record], role: str, mark: str) -> float | None:
    """The median of a column, since a live feed gives each row its own value."""
    if not records or role not in records[0].columns:
        return None
    values = [v for record in records if (v := to_number(record.cell(role), mark)) is not None]
    return median(values) if values else None


def make_slices(
    records: list[Record],
    today: datetime.date | None,
    spot: float | None,
    prices: str,
    mark: str,
    options: Options,
    ledger: Ledger,
) -> tuple[list[Slice], float | None]:
    """The slices, and the spot. `spot` is the titles', which the user and the columns override."""
    drafts = [_Draft(e, _years(e, today), group) for e, group in by_expiry(records).items()]
    expiries = [draft.expiry for draft in drafts]
    for name, given in (("forward", options.forwards), ("discount", options.discounts)):
        for expiry, value in given.items():
            drafts[expiries.index(find_expiry(expiry, expiries))].offer(name, value, "given")
    if drafts[0].years is None and (options.rate or options.dividend):
        raise InputError("a rate needs the day of the quotes, which it lacks; give date= (--date)")
    # Deribit's "underlying price" is each expiry's own future. Elsewhere it is the spot.
    futures = prices == "coin" or any(r.symbol and r.symbol.style == "crypto" for r in records[:9])
    level = None if futures else stated(records, "level", mark)
    spot = options.spot or stated(records, "spot", mark) or level or spot
    for draft in drafts:
        if options.rate is not None:
            draft.offer("discount", math.exp(-options.rate * (draft.years or 0)), "given rate")
        draft.offer("discount", stated(draft.records, "discount", mark), "file")
        draft.offer("forward", stated(draft.records, "forward", mark), "file")
        if futures:
            draft.offer("forward", stated(draft.records, "level", mark), "file")
        _from_parity(draft, prices)
        if prices == "coin" and options.spot:  # coin earns nothing, so its forward gives the rate
            draft.offer("discount", options.spot / draft.forward, "given spot")
        if draft.years is not None and (rate := _rate(draft.records, "rate", mark)) is not None:
            draft.offer("discount", math.exp(-rate * draft.years), "file's rate")
    _check_parity(drafts, ledger)
    _from_neighbours(drafts, "discount", None if today is None else in_years(today))
    for draft in drafts:
        draft.offer("discount", 1.0, "assumed")
        if prices == "cash":
            draft.offer("forward", parity.fit_forward(draft.pairs, draft.discount), PARITY)
    if options.spot is None:
        _from_neighbours(drafts, "forward", None)
    guess = _spot_from_depth(drafts, prices) if spot is None else None
    for draft in drafts:
        dividend = options.dividend
        dividend = _rate(draft.records, "dividend", mark) if dividend is None else dividend
        growth = math.exp(-(dividend or 0) * (draft.years or 0)) / draft.discount
        draft.offer("forward", spot and spot * growth, "spot")
        draft.offer("forward", guess and guess * growth, "deepest option")
        draft.sources.setdefault("forward", "unknown")
    for source, caveat in _CAVEATS.items():
        if found := [show_expiry(d.expiry) for d in drafts if source in d.sources.values()]:
            every = len(found) == len(drafts) > 1
            ledger.notes.append(caveat.format("any expiry" if every else listed(found)))
    if options.spot and not any({"spot", "given spot"} & {*d.sources.values()} for d in drafts):
        ledger.notes.append("the spot is not needed, since every forward is known without it")
    return [_slice(draft, prices) for draft in drafts], spot


def _years(expiry: Expiry, today: datetime.date | None) -> float | None:
    if isinstance(expiry, float):
        return expiry
    return None if today is None else (expiry - today).days / 365


def _rate(records: list[Record], role: str, mark: str) -> float | None:
    """A rate in the file. One above 25% a year is taken to be in per cent."""
    text = records[0].text(role)
    rate = to_number(text[:-1], mark) if text.endswith("%") else stated(records, role, mark)
    if rate is None or abs(rate) > 100:
        return None
    return rate / 100 if text.endswith("%") or abs(rate) > 0.25 else rate


def _from_parity(draft: _Draft, prices: str) -> None:
    if prices == "coin":
        draft.offer("forward", parity.fit_coin_forward(draft.pairs), PARITY)
    elif prices == "undiscounted":
        draft.offer("forward", parity.fit_forward(draft.pairs, 1.0), PARITY)
    elif "discount" not in draft.sources:
        line = draft.line = parity.fit_line(draft.pairs)
        if line and line.error < _LOOSE and _LOWEST < line.discount < _HIGHEST:
            draft.offer("discount", line.discount, PARITY)
            draft.offer("forward", line.forward, PARITY)


def _check_parity(drafts: list[_Draft], ledger: Ledger) -> None:
    lines = [(draft, draft.line) for draft in drafts if draft.line]
    used = [(draft, line) for draft, line in lines if draft.sources.get("discount") == PARITY]
    if loose := [show_expiry(draft.expiry) for draft, line in used if line.error > _ROUGH]:
        ledger.notes.append(
            f"put-call parity fixes the discount at {listed(loose)} to no better than "
            f"{_ROUGH:.1%}; rate= (--rate) overrides it"
        )
    for draft, line in [] if used else lines:
        sure = line.error < 0.1 * line.discount and len(draft.pairs.strike) >= 5
        if sure and not _LOWEST < line.discount < _HIGHEST:
            raise InputError(
                f"at {show_expiry(draft.expiry)}, put-call parity gives a discount of "
                f"{line.discount:.3g}, so prices and strikes are not in one unit; say "
                "strike_divisor= (--strike-divisor) or prices= (--prices), or give rate= (--rate)"
            )


def _from_neighbours(drafts: list[_Draft], name: str, today: float | None) -> None:
    """Log-linear in time between the expiries that have a value, and beyond at the mean rate."""
    known = {in_years(d.expiry): math.log(getattr(d, name)) for d in drafts if name in d.sources}
    if not known or len(known) == len(drafts):
        return
    today = 0.0 if isinstance(drafts[0].expiry, float) else today
    if name == "discount" and today is not None:
        known = {today: 0.0} | known
    times, logs = np.array(list(known)), np.array(list(known.values()))
    trend = (logs[-1] - logs[0]) / (times[-1] - times[0]) if len(times) > 1 else 0.0
    wanted = np.array([in_years(draft.expiry) for draft in drafts])
    beyond = wanted - wanted.clip(times[0], times[-1])
    # A rate that is read from a few days is mostly noise, and must not be carried far.
    beyond *= np.abs(beyond) <= 4 * (times[-1] - times[0])
    for draft, log in zip(drafts, np.interp(wanted, times, logs) + trend * beyond, strict=True):
        draft.offer(name, math.exp(log), "other expiries")


def _spot_from_depth(drafts: list[_Draft], prices: str) -> float | None:
    """Strike plus price of the deepest calls, or less that of puts, at the first fit expiry."""
    for draft in drafts if prices != "coin" else []:
        for is_call, sign in ((True, 1), (False, -1)):
            mine = (draft.is_call == is_call) & np.isfinite(draft.ask) & (draft.bid > 0)
            scale = 1 / draft.discount if prices == "cash" else 1
            strike = draft.strike[mine][::sign][:5]
            mid = scale * (draft.bid + draft.ask)[mine][::sign][:5] / 2
            if len(strike) > 1 and mid[0] - mid[-1] > _DEEP * abs(strike[-1] - strike[0]):
                return draft.discount * float(np.median((strike + sign * mid)[:3]))
    return None


def _slice(draft: _Draft, prices: str) -> Slice:
    scale = {"cash": 1.0, "undiscounted": draft.discount, "coin": draft.discount * draft.forward}
    name = show_expiry(draft.expiry)
    labels = (
        r.text("symbol") or f"{name} {r.strike:.10g} {'call' if r.is_call else 'put'}"
        for r in draft.records
    )
    return Slice(
        draft.expiry,
        draft.years,
        draft.forward,
        draft.discount,
        draft.sources["forward"],
        draft.sources["discount"],
        draft.records[0].root or None,
        draft.strike,
        draft.is_call,
        draft.bid * scale[prices],
        draft.ask * scale[prices],
        np.array([record.line for record in draft.records]),
        tuple(labels),
    )
