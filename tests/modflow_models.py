"""Small MODFLOW 6 models as text, and a stand-in that gives what MODFLOW computed for them."""

import json
import sys

import torch

import geoinv

STAND_IN = f"""#!{sys.executable} -S
import json, struct
for name, rows in json.load(open(__file__ + ".json")).items():
    with open(name, "wb") as file:
        for time, *layers in rows:
            if name.endswith(".csv"):
                heading = "" if file.tell() else "time\\n"
                file.write((heading + ",".join(map(str, [time, *layers])) + "\\n").encode())
                continue
            for values in layers:
                file.write(struct.pack("<2i2d16s3i", 1, 1, time, time, b"", len(values), 1, 1))
                file.write(struct.pack(f"<{{len(values)}}d", *values))
"""
SOLVER = {
    "nonlinear": "outer_dvclose 1e-9; outer_maximum 200",
    "linear": "inner_dvclose 1e-10; inner_rclose 1e-11; linear_acceleration bicgstab",
}


def text(blocks):
    """Semicolons end lines, and a number names a period's block."""
    names = (f"period {key}" if isinstance(key, int) else key for key in blocks)
    return "".join(
        f"begin {name}\n{body.replace(';', chr(10))}\nend {name.split()[0]}\n"
        for name, body in zip(names, blocks.values(), strict=True)
    )


def listing(*periods, options=""):
    """Each period's rows; None repeats the period before."""
    blocks = {k: rows for k, rows in enumerate(periods, 1) if rows is not None}
    return {"options": options, "dimensions": "maxbound 20", **blocks}


def dis(layers, rows, columns, botm, *, top=30, delr="constant 10", more="", options=""):
    plan = f"delr; {delr}; delc; constant 10"
    bottoms = "; ".join(f"constant {own}" for own in botm)
    return {
        "options": f"length_units meters; {options}" if "length" not in options else options,
        "dimensions": f"nlay {layers}; nrow {rows}; ncol {columns}",
        "griddata": f"{plan}; top; constant {top}; botm layered; {bottoms}; {more}",
    }


def npf(k="constant 1e-4", convertible=0, more="", options=""):
    layered = " layered" * (k.count("constant") > 1)
    arrays = f"icelltype; constant {convertible}; k{layered}; {k}; {more}"
    return {"options": options, "griddata": arrays}


def sto(ss=1e-3, convertible=0, options=""):
    arrays = f"iconvert; constant {convertible}; ss; constant {ss}; sy; constant 0.1"
    return {"options": options, "griddata": arrays, 1: "transient"}


def write(
    folder,
    *,
    periods="1 1 1",
    unit="seconds",
    options="",
    files=None,
    others=None,
    exchanges="",
    **packages,
):
    """One row of five cells with 20 m in the first, unless `packages` say otherwise."""
    usual = {
        "dis": dis(1, 1, 5, [0]), "npf": npf(), "ic": {"griddata": "strt; constant 20"},
        "chd": listing("1 1 1 20"),
    }  # fmt: skip
    models, written = (
        {"m": usual | packages} | {n: usual | own for n, own in (others or {}).items()},
        {},
    )
    for name, own in models.items():
        own = {kind: blocks for kind, blocks in own.items() if blocks}
        written |= {f"{name}.{kind}": blocks for kind, blocks in own.items()}
        listed = ";".join(f"{kind}6 {name}.{kind}" for kind in own)
        written[f"{name}.nam"] = {"options": options, "packages": listed}
    written["m.ims"] = SOLVER
    written["m.tdis"] = {
        "options": f"time_units {unit}" if unit else "",
        "dimensions": f"nper {periods.count(';') + 1}",
        "perioddata": periods,
    }
    written["mfsim.nam"] = {
        "timing": "tdis6 m.tdis",
        "models": ";".join(f"gwf6 {name}.nam {name}" for name in models),
        "exchanges": exchanges,
        "solutiongroup 1": f"ims6 m.ims {' '.join(models)}",
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, blocks in (written | (files or {})).items():
        (folder / name).write_text(blocks if isinstance(blocks, str) else text(blocks))
    return geoinv.Modflow6Simulation(folder).with_geology()


def stand_in(folder, outputs):
    """`outputs` has, by file, rows of a time and then each layer's heads or each output."""
    program = folder / "stand-in"
    program.write_text(STAND_IN)
    program.chmod(0o755)
    program.with_suffix(".json").write_text(json.dumps(outputs))
    return str(program)


def untouched(simulation, program, count=1, **rows):
    data = geoinv.Observations([0] * count, 1, **rows)
    result = geoinv.Modflow6(simulation, None, data, program=program)(
        torch.zeros(1, *simulation.grid.shape)
    )
    assert not result.failures, result.failures
    return result.values[0].tolist()
