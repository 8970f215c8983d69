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
    "scoring.rehearsal": "scoring.env_loan user_code.seeding",
    "scoring.stages": "scoring.env_adapters",
    "scoring.tally": "scoring.rollout_statistics",
    "study.ledger": "study.run_store",
    # From release 1.2.0.
    "distribution_plot": "plots.distributions",
    "scoring.settling": "utils.settling",
    "study.worker": "study.jobs user_code.errors",
    # From release 1.3.0.
    **{f"scoring.{name}": f"user_code.{name}" for name in ("reach", "saved_state")},
    **{f"study.{name}": f"user_code.{name}" for name in ("inputs", "processes", "sent_object")},
    **{f"study.{name}": f"reports.{name}" for name in ("latex", "plots", "records", "statistics")},
    **_moved_folder("study.startup", "user_code.startup", "sitecustomize"),
    **_moved_folder("optimum.samples", "optimum.recorded", "expectation method policy search"),
    **_moved_folder("optimum.traffic", "optimum.large_queues", "ascent bound bracket chains constants fitting method"),
    **_moved_folder("optimum.traffic", "optimum.large_queues", "options paths policy simulation standing tiers"),
    **_moved_folder("optimum.traffic", "optimum.large_queues", "tuning values"),
    "scoring.env_state": "scoring.env_loan user_code.seeding",
    "study.checksum": "study.old_checksum",
    "study.references": "baselines.references",
    "utils.user_code": "user_code.errors",
    "utils.user_modules": "user_code.modules",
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
