"""The paper's other tables at one set of values: costs, effects of tracks, and yearly flows."""

import numpy as np
import xarray as xr

from bayesedu._types import Array, Params
from bayesedu.tracking.counterfactual import COST_BLOCKS, Setting, run, type_shares
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.lattice import ROOT, Exit, Move
from bayesedu.tracking.outcomes import CollegeOdds
from bayesedu.tracking.rules import PART_TIME_STAGE, Program
from bayesedu.tracking.solve import VALUE
from bayesedu.tracking.system import DROPOUT, PART_TIME


def cost_tables(
    layout: Layout, params: Params, regression: Array, units: dict[str, float]
) -> xr.Dataset:
    """Tables 2, 3, J11, J12 and J16. `units` says how many of each make a util."""
    terms = [layout.terms[k] for k in layout.columns(*COST_BLOCKS)]
    labels = [layout.label(term) or "travel" for term in terms]
    fixed = np.concatenate([params[block].ravel() for block in COST_BLOCKS if block in params])
    scale = np.array(list(units.values()))[:, None]
    # A change of unit moves the logarithm of a cost through the programs' intercepts alone.
    intercept = np.isin(
        labels, [layout.lattice.rules.name(p) for p in layout.lattice.rules.programs]
    )
    awards = [layout.label(layout.terms[k]) for k in layout.columns("diploma_value")]
    return xr.Dataset(
        {
            "fixed_cost": (("unit", "term"), scale * fixed),
            "log_marginal_cost": (("unit", "term"), regression + np.log(scale) * intercept),
            "diploma_value": (("unit", "award"), scale * params["diploma_value"]),
        },
        {"unit": list(units), "term": labels, "award": awards},
    )


def track_effects(layout: Layout, values: Array, discount: float) -> xr.Dataset:
    """Table 4: effects on graduates of their own program, and of their one year of delay."""
    lattice, benchmark = layout.lattice, Program(len(layout.system.tracks) - 1)
    diplomas = {
        (way.program, way.delay): k for k, way in enumerate(lattice.exits) if way.award == "diploma"
    }
    # For each treatment, pairs of the exit taken and the exit that would have been.
    pairs = {
        lattice.rules.name(program): [
            (k, diplomas[benchmark, delay])
            for (own, delay), k in diplomas.items()
            if own == program and (benchmark, delay) in diplomas
        ]
        for program in lattice.rules.programs
        if program != benchmark
    }
    pairs["delay"] = [(k, diplomas[own, 0]) for (own, delay), k in diplomas.items() if delay == 1]
    pairs = {name: matched for name, matched in pairs.items() if matched}
    sums, treated = np.zeros((2, len(pairs))), np.zeros(len(pairs))
    for batch in run(Setting(layout, layout), values, discount):
        mass = batch.response.mass[:, len(lattice.moves) :] * batch.shares[:, None]
        chances = np.array(CollegeOdds.of(layout, batch.tables, batch.blocks).chances())
        for k, matched in enumerate(pairs.values()):
            taken, other = np.transpose(matched)
            gains = chances[:, :, taken] - chances[:, :, other]
            sums[:, k] += (mass[:, taken] * gains).sum(axis=(1, 2, 3))
            treated[k] += mass[:, taken].sum()
    enrolment, graduation = sums / treated
    effects = {"enrolment": ("treatment", enrolment), "graduation": ("treatment", graduation)}
    return xr.Dataset(effects, {"treatment": list(pairs)})


def least_diploma(layout: Layout, values: Array) -> float:
    """The mean value of an undelayed diploma and the colleges that it opens, where it is least."""
    tables, pupils, exits = layout.tables(values), layout.pupils, layout.lattice.exits
    odds = CollegeOdds.of(layout, tables, pupils.blocks)
    prospects = np.log1p(odds.pupil[0] @ odds.schooling[0].T)
    shares = pupils.to_lanes(type_shares(layout, tables) * pupils.weights[:, None])
    worth = tables.leaving[:, VALUE] + np.tensordot(shares, prospects) / shares.sum()
    return float(worth[[way.award == "diploma" and not way.delay for way in exits]].min())


def yearly_flows(layout: Layout, on_options: Array) -> xr.DataArray:
    """The share of pupils going from each place to each other at the start of each year."""
    lattice, system = layout.lattice, layout.system
    qualified = "left qualified" if "qualified" in system.track_names else "qualified"
    places = [qualified, *reversed(system.track_names), PART_TIME, DROPOUT]

    def place(choice: Move | Exit) -> int:
        if isinstance(choice, Exit):
            return places.index(DROPOUT if choice.award == "dropout" else qualified)
        stage = choice.node.stage
        return places.index(
            PART_TIME if stage == PART_TIME_STAGE else system.tracks[stage.program.track].name
        )

    # Before the first year, pupils are counted in the place where they start.
    cells = [
        (node.year, place(choice if node == ROOT else Move(node)), place(choice))
        for (node, _), choices in lattice.choices_in.items()
        for choice in choices
    ]
    flows = np.zeros((system.max_years + 1, len(places), len(places)))
    np.add.at(flows, tuple(np.transpose(cells)), on_options)
    for year in range(1, len(flows)):
        for gone in 0, -1:
            flows[year, gone, gone] += flows[year - 1, :, gone].sum()
    coords = {"year": np.arange(1, len(flows) + 1), "origin": places, "destination": places}
    return xr.DataArray(flows, coords, list(coords), "flow")
