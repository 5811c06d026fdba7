"""Every use of those parts of Snakemake that it does not promise to keep."""

from collections.abc import Callable, Iterator
from typing import Any

BASE_RULE = "job"


class Snakemake:
    """The ``workflow`` object of a Snakefile that is being read."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self._globals = workflow.modifier.globals
        # A workflow that takes only some of our rules needs the rule that they inherit from, too.
        if workflow.modifier.rule_whitelist is not None:
            workflow.modifier.rule_whitelist = {*workflow.modifier.rule_whitelist, BASE_RULE}
            workflow.modifier.allow_rule_overwrite = True

    def rules_without_recipe(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Yield each of our rules that names a function but has no recipe yet, and its params."""
        for rule in self._workflow.rules:
            params = dict(rule.params.items())
            is_ours = rule.module_globals is self._globals and "function" in params
            if is_ours and rule.input.get("recipe") is None:
                yield rule, params

    def add_input(self, rule: Any, name: str, function: Callable[[Any], Any]) -> None:
        """Give a rule that is already defined one more input function."""
        rule.input_modifier = self._workflow.modifier.path_modifier
        rule.set_input(**{name: lambda wildcards: function(wildcards)})
