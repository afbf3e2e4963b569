"""The commands for a run across sites that keep their data."""

import contextlib
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ..agent.costs import LinkCost, NodeCost
from ..agent.log import Log
from ..api import prepare
from ..coordinator.conditions import Conditions
from ..coordinator.directory import FORMAT, RunDirectory, new_folder
from ..coordinator.files import write_json
from ..coordinator.hosts import addresses
from ..coordinator.hosts.agent import HostAgent
from ..coordinator.hosts.keys import read_public, read_secret, write_keys
from ..coordinator.hosts.lobby import Lobby
from ..coordinator.hosts.remote import LARGEST_FRAME
from ..coordinator.hosts.site import Site
from ..coordinator.outcome import Status
from ..coordinator.session import conduct, new_run_id
from ..coordinator.stored import StoredRun
from ..coordinator.switchboard import Switchboard
from ..coordinator.tuning import choose_algorithm
from ..protocol import messages as m
from ..protocol.transport import Place, allow_most_open_files
from ..result import Result
from ..resuming import last_checkpoint, resumed_settings
from ..scenarios.errors import InputError
from ..scenarios.graph import Graph
from ..scenarios.problem import Columns, Model
from ..scenarios.scenario import Scenario
from ..scenarios.settings import Settings, make_settings
from ..scenarios.tables import Reading
from ..scenarios.user_code import load_class, read_source
from ..wording import facts
from .parser import changes_of, settings_of
from .progress import Display
from .running import conclude, exit_code
from .terminal import show, tell


def keys(options: Namespace) -> int:
    secret, public = write_keys(options.name)
    show({"secret key": f"{secret} (keep it on this machine)", "public key": f"{public} (give it to the other side)"})
    return 0


def _without_samples(scenario: Scenario, graph: Graph, columns: Columns, costs: tuple[NodeCost, LinkCost]) -> Model:
    none = m.Samples(np.zeros(len(graph.names), np.int64), np.zeros((0, len(columns.coordinates))), np.zeros(0))
    return scenario.assemble(graph, none, columns, *costs)


def _served_settings(options: Namespace, scenario: Scenario) -> Settings:
    if options.resume and not options.out:
        raise InputError("--resume needs --out, the run directory to go on in")
    flags = settings_of(options)
    settings = (
        resumed_settings(StoredRun(options.out), flags) if options.resume else make_settings(scenario.settings, flags)
    )
    if settings.reference or settings.c == "theorem":
        raise InputError("reference and c = theorem need the samples, which never leave their sites")
    if "processes" in flags:
        raise InputError("--processes is each site's own choice; give it to `netcost join`")
    return replace(settings, transport="tcp", processes=None)


def serve(options: Namespace) -> int:
    scenario = Scenario(options.scenario, changes_of(options))
    settings, costs, graph = _served_settings(options, scenario), scenario.costs(), scenario.graph([])
    graph = replace(graph, names=list(dict.fromkeys(graph.names + options.unlinked)))
    data = {
        key: value for key, value in scenario.sample_keys().items() if key not in ("samples", "encoding", "decimal")
    }
    # What is wrong whatever the sites bring is refused before they are kept waiting.
    width = max(np.size(costs[0].lower), np.size(costs[0].upper))
    outline = _without_samples(scenario, graph, Columns([""] * width), costs)
    choose_algorithm(outline, settings)
    Conditions(outline, settings)
    host, port = addresses.split_port(options.bind)
    place = Place(host if host == addresses.ANY else addresses.own_address(host), read_secret(options.key))
    sites = {read_public(path): repr(path.stem) for path in options.allow}
    display, out = Display(settings), options.out or new_folder(scenario.origin.name)
    allow_most_open_files()
    with contextlib.ExitStack() as stack:
        directory = stack.enter_context(contextlib.closing(RunDirectory(out)))
        board = Switchboard(place, LARGEST_FRAME, Log(None, "coordinator"), port)
        board.refusals.also = lambda cause: tell(f"refused: {cause}")
        terms = m.Terms(data, *(cost.describe() | {"options": cost.options} for cost in costs))
        lobby = stack.enter_context(
            contextlib.closing(Lobby(new_run_id(), board, settings, display, graph, terms, sites))
        )
        if not options.resume:
            directory.clear(options.overwrite)
        tell(f"listening on {board.endpoint}")
        shard_of = lobby.gather()
        claims = [lobby.claims[member] for member in dict.fromkeys(lobby.owners)]
        labels = max((claim.labels for claim in claims), key=lambda labels: all(labels or [""]))
        named = {key: data[key] for key in ("intercept", "node", "target") if key in data}
        scenario.origin.code["sites"] = " ".join(claim.digest for claim in claims)
        model = _without_samples(scenario, graph, Columns(claims[0].features, labels=labels, **named), costs)
        start = last_checkpoint(StoredRun(out), model, settings, display) if options.resume else None
        plan = replace(prepare(model, settings, display, start, shard_of), run=lobby.run)
        display.planned(model, plan.processes, out)
        return conclude(Result(model, settings, conduct(plan, directory, display, lobby), out))


def join(options: Namespace) -> int:
    flags = settings_of(options)
    if flags.get("processes") == 0:
        raise InputError("--processes must be at least 1 at a site")
    own_keys, coordinator_key = read_secret(options.key), read_public(options.coordinator)
    host, port = addresses.split_port(options.address)
    address = addresses.resolve(host)
    place = Place(addresses.own_address(options.bind) if options.bind else addresses.towards(address), own_keys)
    named = [text.rpartition(":") for text in options.cost]
    classes = {name: load_class(Path(file), read_source(Path(file)), name) for file, _, name in named}
    if not options.samples.is_file():
        raise InputError(f"{options.samples}: there is no such file")
    settings = make_settings(flags)
    with contextlib.ExitStack() as stack:
        directory = options.out and stack.enter_context(contextlib.closing(RunDirectory(options.out)))
        # A site that comes back goes on in its folder, and keeps its logs.
        if directory and (options.overwrite or not _unfinished_site(options.out)):
            directory.clear(options.overwrite)
        agent = HostAgent(place, f"tcp://{address}:{port}", coordinator_key, settings.host_timeout)
        stack.callback(agent.close)
        tell(f"calling the coordinator at {address}:{port}")
        terms = agent.insist(m.Hail(), m.Terms)
        site = Site(terms, options.samples, Reading.checked(vars(options)), options.nodes, classes)
        claim = site.claim(own_keys, settings.processes)
        agent.insist(claim, m.Orders)
        directory = directory or stack.enter_context(contextlib.closing(RunDirectory(new_folder("site"))))
        directory.begin(site.model, settings)
        tell(f"joined with {len(site.names):,} nodes, listening on {place.address}; writing to {directory.path}")

        def log_path(launch: m.Launch) -> Path:
            path: Path = directory.log_path(launch.name, [site.model.graph.index[name] for name in launch.nodes])
            return path

        return _conclude_site(
            agent.serve(claim.session, log_path, site.parcel, ship_logs=False), site, directory, settings
        )


def _unfinished_site(folder: Path) -> bool:
    begun = (folder / "run.json").exists() and (StoredRun(folder).about["scenario"] or {}).get("served")
    return bool(begun) and not any((folder / name).exists() for name in ("solution.csv", "cluster.json"))


def _conclude_site(ending: m.Ending, site: Site, directory: RunDirectory, settings: Settings) -> int:
    result = {"format": FORMAT, "status": ending.status, "message": ending.message, "iterations": ending.iterations}
    result |= {"processes": None, "settings": asdict(settings)}
    lines = facts(result) | ({"cause": ending.message} if ending.message else {})
    if ending.x is not None and ending.status not in (Status.INTERRUPTED, Status.FAILED):
        directory.write_solution(site.model, ending.x)
        lines["results"] = str(directory.path / "solution.csv")
    write_json(directory.path / "result.json", result)
    show(lines | {"logs": directory.path / "logs"})
    return exit_code(Status(ending.status))
