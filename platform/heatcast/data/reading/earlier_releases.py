"""Keeps the fingerprints that earlier releases gave their sources, so that nothing is prepared or trained again."""


def rule_in_fingerprint(rule: str, version: int) -> str:
    """The second release had one mark for all the rules that it brought."""
    return "second reading" if version == 2 else f"{rule} {version}"
