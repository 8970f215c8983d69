"""Where the modules and names of earlier releases are now. Users' programs and pickles name the old ones."""


def _moved_folder(old: str, new: str, modules: str) -> dict[str, str]:
    return {old: new} | {f"{old}.{name}": f"{new}.{name}" for name in modules.split()}


MOVED_MODULES = {
    # From release 1.0.0.
    **{name: f"utils.{name}" for name in ("errors", "progress", "sampling")},
    **dict.fromkeys(("targets", "basics.targets", "utils.targets"), "massive_mimo_env.targets"),
    "adapters": "policies.teams",
    "evaluation": "scoring.evaluation",
    **{f"exact.{name}": f"optimum.{name}" for name in ("cache", "simplex", "solution")},
    "exact.ergodic": "baselines.ergodic",
    "exact.programs": "optimum.master",
    "exact.size": "utils.size",
    "table": "policies.table",
    "yardstick": "optimum.score_reference",
    # From release 1.1.0.
    **_moved_folder("basics", "utils", "errors progress sampling size streams"),
    **_moved_folder(
        "exact", "optimum.tabular", "expectation factored kernels method optimum search sweep value_iteration"
    ),
    **_moved_folder("networks", "optimum.per_slot", "binned_search block_search boxes dominance method multipliers"),
    **_moved_folder("networks", "optimum.per_slot", "relaxation slot solver symmetry"),
    **_moved_folder("programs", "optimum", "cache master method simplex solution"),
    **_moved_folder(
        "queues", "optimum.queues", "chain expectation kernels limits method model optimum planning search"
    ),
    "agents.judging": "agents.eval_callback",
    "baselines.blind": "baselines.constant",
    "networks.optimum": "optimum.per_slot.optimum optimum.dispatch",
    "networks.yardstick": "optimum.per_slot.score_reference",
    "optima": "optimum.dispatch",
    "policies.players": "policies.adapters",
    "programs.yardstick": "optimum.score_reference",
    "scoring.habits": "scoring.policy_types",
    "scoring.play": "scoring.monte_carlo",
    "scoring.provenance": "scoring.wrapper_check",
    "scoring.rehearsal": "scoring.env_state",
    "scoring.stages": "scoring.env_adapters",
    "scoring.tally": "scoring.rollout_statistics",
    "study.ledger": "study.run_store",
    # From release 1.2.0.
    "distribution_plot": "plots.distributions",
    "scoring.settling": "utils.settling",
    "study.worker": "study.jobs utils.user_code",
}
RENAMED = {
    "FunctionPlayer": "FunctionAdapter",
    "Habit": "PolicyType",
    "Ledger": "RunStore",
    "Listing": "TabularMethod",
    "ListingMethod": "ExactMethod",
    "Player": "PolicyAdapter",
    "PlayerPolicy": "AdaptedPolicy",
    "PolicyPlayer": "OwnPolicyAdapter",
    "Queueing": "QueueMethod",
    "Slotwise": "PerSlotMethod",
    "Stage": "EnvAdapter",
    "Yardstick": "ScoreReference",
    "required_yardstick": "required_score_reference",
}
