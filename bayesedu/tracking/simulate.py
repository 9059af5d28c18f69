"""Draws histories from the solution that the likelihood uses."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import BayesEduError
from bayesedu.ops.jit import kernel
from bayesedu.tracking.data import college_columns, elective_columns, year_columns
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.links import Links, options_in
from bayesedu.tracking.outcomes import CollegeOdds
from bayesedu.tracking.rules import PART_TIME_STAGE
from bayesedu.tracking.solve import EFFORT, Tables, new_work, solve
from bayesedu.tracking.system import NONE, PART_TIME, SchoolSystem

_MOST_TRIES = 2000


def simulate(
    layout: Layout,
    values: Array,
    discount: float,
    fixed: pd.DataFrame,
    rng: np.random.Generator,
    unseen: Array,
) -> pd.DataFrame:
    """A table of pupil-years. `fixed` has a row for each pupil, with the first `year` on record.

    Each pupil stays for longer than the `unseen` years before that one, if there are any.
    """
    pupils, system, tables = layout.pupils, layout.system, layout.tables(values)
    block, slot = np.divmod(np.arange(len(pupils)), pupils.per_block)
    lane, exits = np.zeros_like(block), np.zeros_like(block)
    paths, who = np.zeros((len(pupils), system.max_years), np.int64), np.arange(len(pupils))
    for _ in range(_MOST_TRIES):
        kind = _draw(np.exp(tables.log_share)[pupils.age_group[who]], rng)
        lane[who] = slot[who] * pupils.n_types + kind
        chance = rng.random((len(who), system.max_years + 1, 1 + len(tables.slope)))
        paths[who], exits[who] = walk(
            tables, layout.links, pupils.blocks, discount, block[who], lane[who], chance
        )
        if (exits < 0).any():
            raise BayesEduError("The values of school overflow at these parameters.")
        if not len(who := who[(unseen[who] > 0) & (paths[who, unseen[who]] == 0)]):
            break
    else:
        raise BayesEduError("At these parameters the late entrants would all have left school.")

    # A pupil who never starts keeps one row, in the first state.
    pupil, year = np.nonzero((paths > 0) | (np.arange(system.max_years) == 0))
    table = fixed.iloc[pupil].reset_index(drop=True)
    described = describe_states(layout).iloc[paths[pupil, year]].reset_index(drop=True)
    table = table.assign(year=table["year"] - unseen[pupil] + year, **described)
    if not system.colleges:
        return table
    odds = CollegeOdds.of(layout, tables, pupils.blocks)
    entry, degree = odds.pupil[:, block, lane] * odds.schooling[:, exits]
    none = np.ones((len(pupils), 1))
    entered = _draw(np.hstack([none, entry]), rng)
    earned = _draw(np.hstack([none, degree * odds.match[entered - 1]]), rng) * (entered > 0)
    names = pd.array([NONE, *system.college_names], dtype="str")
    return table.assign(college=names.take(entered[pupil]), degree=names.take(earned[pupil]))


def _draw(odds: Array, rng: np.random.Generator) -> Array:
    """A column for each row, in proportion to its odds."""
    cumulative = odds.cumsum(axis=1)
    return (cumulative < rng.random((len(odds), 1)) * cumulative[:, -1:]).sum(axis=1)


def describe_states(layout: Layout) -> pd.DataFrame:
    """The row of the table that leads to each state."""
    system, rules = layout.system, layout.lattice.rules
    names = [NONE, *system.track_names]
    levels = [[0, *(1 + t for t in system.offering(e))] for e in range(len(system.electives))]
    described: dict[object, dict[str, object]] = {}
    for stage in rules.stages:
        possible = rules.certificates(stage)
        for given in possible:
            row = described[stage, given] = {"program": rules.name(stage.program)}
            if stage != PART_TIME_STAGE:
                row |= {"grade": stage.grade, "certificate": names[given[0]]}
            best = max(other for other in possible if other[0] == given[0])
            for e, column in enumerate(elective_columns(system)):
                row[column] = names[levels[e][given[1 + e]]] if best[1 + e] else None
    states = list(layout.lattice.choices_in)[1:]
    rows = [{"program": NONE}, *(described[node.stage, given] for node, given in states)]
    return pd.DataFrame(rows).astype(dict.fromkeys(elective_columns(system), "str"))


@kernel
def walk(
    tables: Tables,
    links: Links,
    blocks: Array,
    discount: float,
    block: Array,
    lane: Array,
    chance: Array,
) -> tuple[Array, Array]:
    """The (pupils, years) state after each year, 0 once out of school, and each pupil's exit.

    `chance` holds uniform numbers by pupil and year: for the choice, then for each dimension of the
    certificate. An exit of -1 means that the solution was not finite.
    """
    work, nodes = new_work(tables, links), links.nodes
    paths = np.zeros((len(block), chance.shape[1] - 1), np.int64)
    exits = np.zeros(len(block), np.int64)
    for pupil in range(len(block)):
        if pupil == 0 or block[pupil] != block[pupil - 1]:
            solve(tables, links, blocks[block[pupil]], discount, work)
        state, node, own = 0, 0, lane[pupil]
        for year in range(chance.shape[1]):
            left, choice = chance[pupil, year, 0] * work.total[state, own], -1
            for k in options_in(links, state):
                if 0.0 <= left < np.inf and work.weight[links.options[k], own] > 0.0:
                    choice = links.options[k]
                    left -= work.weight[choice, own]
            if not 0 <= choice < len(tables.shift):
                exits[pupil] = max(choice - len(tables.shift), -1)
                break
            while nodes[node + 1].first_move <= choice:
                node += 1
            # Of the certificates whose thresholds are all cleared, the last is the best.
            for candidate in range(nodes[node].first_state, nodes[node + 1].first_state):
                cleared = True
                for dimension in range(len(tables.slope)):
                    cut = links.cuts[candidate, dimension]
                    odds = work.odds[nodes[node].row + EFFORT + dimension, own]
                    odds *= work.move_odds[choice, dimension]
                    luck = chance[pupil, year, 1 + dimension]
                    cleared &= not (cut and luck * (odds + work.cut_odds[cut]) >= odds)
                state = candidate if cleared else state
            paths[pupil, year] = state
    return paths, exits


def years_before(real: pd.DataFrame) -> Array:
    """The years that each pupil spent at school before their first row."""
    first = real.drop_duplicates("student")
    return (first["year"] - first["entry_year"]).to_numpy(dtype=np.int64)


def as_recorded(table: pd.DataFrame, real: pd.DataFrame, system: SchoolSystem) -> pd.DataFrame:
    """Cut `table` to each pupil's window, and blank the cells that are blank in `real`.

    A year past a pupil's real record is seen as its last year was.
    """
    people = real.groupby("student", sort=False)["year"]
    start, end = (table["student"].map(bound) for bound in (people.min(), people.max()))
    keys = pd.MultiIndex.from_arrays([table["student"], np.minimum(table["year"], end)])
    like = real.set_index(["student", "year"]).reindex(keys, fill_value=None).set_axis(table.index)
    in_gap = like["entry_year"].isna()
    # These have no grade or certificate to record, and the others have none where they lack one.
    graded = ~like["program"].isin([NONE, PART_TIME])
    hidden = {name: like[name].isna() & graded for name in year_columns(system)[:3]}
    for name in year_columns(system):
        blank = hidden.get(name, hidden["certificate"]) | bool(real[name].isna().all())
        table[name] = table[name].mask(blank)

    last = table["year"].groupby(table["student"]).transform("max")
    for name in college_columns(system):
        blank = like[name].isna().groupby(table["student"]).transform("all")
        if name == "degree":
            blank &= ~like["college"].eq(NONE) | bool(real[name].isna().all())
        table[name] = table[name].mask(blank | (last > table["last_year"]))
    # The last row that the records could show must stay, to say that the pupil was at school.
    final = table["year"] == np.minimum(last, table["last_year"])
    seen = (table["year"] >= start) & (table["year"] <= table["last_year"]) & (~in_gap | final)
    return table[seen].reset_index(drop=True)
