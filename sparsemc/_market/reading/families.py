"""What is known about tickers: which roots share an index, and which indices are European."""

import re

# The other roots of options on each index. The first is that of its weekly options.
_FAMILIES = {
    "SPX": ("SPXW", "SPXQ", "SPXPM", "SPXAM"),
    "NDX": ("NDXP", "NDXW"),
    "RUT": ("RUTW", "RUTQ"),
    "VIX": ("VIXW",),
    "DJX": ("DJXW",),
    "XSP": ("XSPW", "XSPAM"),
}
_INDEX_OF_ROOT = {root: index for index, roots in _FAMILIES.items() for root in roots}

# Listed options in the United States are American, except for those on these indices.
EUROPEAN_INDICES = {
    *("SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "RUI", "DJX", "XEO", "VIX", "MXEA"),
    *("MXEF", "NANOS", "SPESG", "SOX", "XAU", "HGX", "OSX", "BKX", "MNX", "CBTX", "MBTX"),
}
_INDEX_PREFIXES = "^$_."  # vendors write ^SPX, $SPX, _SPX or .SPX
# After a split, a merger or a special dividend, the clearing house adds a digit to the root.
_ADJUSTED_ROOT = re.compile(r"(?P<stem>[A-Z][A-Z./]*)\d")


def bare_ticker(name: str) -> str:
    return name.lstrip(_INDEX_PREFIXES)


def underlying_of(name: str) -> str:
    """Return the index of a root such as SPXW. Any other name stands for itself."""
    return _INDEX_OF_ROOT.get(bare_ticker(name), name)


def weekly_root(index: str) -> str | None:
    roots = _FAMILIES.get(bare_ticker(index))
    return roots[0] if roots else None


def unadjusted_root(root: str) -> str | None:
    """Return XYZ for XYZ1, and None for a root that has not that form."""
    match = _ADJUSTED_ROOT.fullmatch(root)
    return match["stem"] if match else None
