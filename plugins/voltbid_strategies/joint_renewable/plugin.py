"""Registers ``joint-renewable`` and the ownership study."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"joint-renewable": "voltbid_strategies.joint_renewable.strategy:JointRenewable"}


@hookimpl
def register_commands() -> dict[str, str]:
    return {"study ownership": "voltbid_strategies.joint_renewable.command:ownership"}
