"""Reads Aerleon terms and names as JSON, and prints the processor time of its shading check."""

import json
import logging
import sys
import time

from aerleon.lib import naming, policy, policy_builder


def seconds_to_load(source: str, shade_check: bool) -> float:
    given = json.loads(source)
    names = naming.Naming()
    names.ParseDefinitionsObject(given["names"], "names")
    filters = [{"header": {"targets": {"nftables": "inet INPUT"}}, "terms": given["terms"]}]
    start = time.process_time()
    raw = {"filename": "bench", "filters": filters}
    policy.FromBuilder(policy_builder.PolicyBuilder(raw, names, False, shade_check))
    return time.process_time() - start


def main() -> None:
    logging.disable(logging.WARNING)
    source = sys.stdin.read()
    print(seconds_to_load(source, True) - seconds_to_load(source, False))


main()
