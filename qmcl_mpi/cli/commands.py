"""From parsed arguments to the stages. Each command imports only what it uses."""

import dataclasses
import shlex
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from ..parallel.communicator import Communicator


def run_local(options: Namespace) -> None:
    from ..config.loading import load_config, parse_overrides

    if options.command == "plot":
        from ..report.page import write_report

        print(f"report: {write_report(options.folder, options.model)}")
    elif options.command == "init":
        from .templates import copy_templates, list_configs

        print(list_configs() if options.list else copy_templates(options.name, options.out, options.overwrite))
    elif options.command == "info":
        from .info import describe_file

        print(describe_file(options.file))
    elif options.command == "export":
        from ..coupling.export.folder import export

        export(options.model, options.out, parse_overrides(options.set), options.overwrite)
        print(f"wrote {options.out}\nnext: make -C {shlex.quote(str(options.out))}{' check' if options.model else ''}")
    elif options.command == "plan":
        from ..planning.plan import describe_plan

        config = load_config(options.config, parse_overrides(options.set))
        text, problems = describe_plan(config, options.ranks, options.ranks_per_node)
        print(text)
        if problems:
            raise InputError("; ".join(problems))
    else:
        from ..stages.importing import ImportOptions, import_file

        given: dict[str, Any] = vars(options) | {"parameters": parse_overrides(options.set)}
        chosen = ImportOptions(**{field.name: given[field.name] for field in dataclasses.fields(ImportOptions)})
        import_file(options.file, options.out, chosen)


def run_parallel(options: Namespace, comm: "Communicator", stop_reason: Callable[[], str | None]) -> None:
    from ..config.loading import load_config, parse_overrides
    from ..runtime.job import Job

    if options.command == "doctor":
        from .doctor import examine

        return examine(Job(comm), options.folder)
    from ..stages import routes

    job = Job(comm, options.overwrite, options.quiet, stop_reason)
    if options.command == "evaluate":
        routes.evaluate(job, options.prediction, options.truth, options.out, options.system)
        return
    changes = parse_overrides(options.set)
    if options.command == "predict":
        changes |= {"forecast.steps": options.steps} if options.steps else {}
        return routes.predict(
            job, options.model, options.initial, options.out, changes, options.system, options.boundary
        )
    config = comm.on_root(lambda: load_config(options.config, changes))
    if options.command == "generate":
        routes.generate(job, config, options.out, options.split)
    elif options.command == "train":
        routes.train(job, config, options.data, options.out)
    elif options.command == "tune":
        routes.tune(job, config, options.out)
    else:
        routes.run(job, config, options.out)
