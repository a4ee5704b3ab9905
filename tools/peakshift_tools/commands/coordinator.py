"""`peakshift coordinator`: run the optional coordinator."""

import argparse

from peakshift_tools.options.service_options import add_service_arguments

add_arguments = add_service_arguments


def run(args: argparse.Namespace) -> int:
    import asyncio

    from peakshift_coordinator.config import read_coordinator_config
    from peakshift_coordinator.coordinator import Coordinator
    from peakshift_service import logs
    from peakshift_service.configuration.tables import managed_state_dir
    from peakshift_service.process import serve

    logs.configure(args.log_level, json=args.log_json)
    config = read_coordinator_config(args.config, insecure=args.insecure, state_dir=managed_state_dir())
    return asyncio.run(serve(Coordinator(config)))
