"""`peakshift agent`: run one home."""

import argparse

from peakshift_tools.options.service_options import add_service_arguments

add_arguments = add_service_arguments


def run(args: argparse.Namespace) -> int:
    import asyncio

    from peakshift_agent.agent import Agent
    from peakshift_agent.config import read_agent_config
    from peakshift_service import logs
    from peakshift_service.configuration.tables import managed_state_dir
    from peakshift_service.process import serve

    logs.configure(args.log_level, json=args.log_json)
    config = read_agent_config(args.config, insecure=args.insecure, state_dir=managed_state_dir())
    return asyncio.run(serve(Agent(config)))
