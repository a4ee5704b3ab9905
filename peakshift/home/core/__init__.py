"""The state machines that the agent, the coordinator and the simulator drive."""
